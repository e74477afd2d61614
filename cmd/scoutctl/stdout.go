package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// errClosed means that the reader of standard output has seen enough. A bare
// EPIPE does not: it may come from a scoutd that has died.
var errClosed = errors.New("standard output is closed")

type stdout struct{}

func (stdout) Write(p []byte) (int, error) {
	n, err := os.Stdout.Write(p)
	if errors.Is(err, syscall.EPIPE) {
		err = errClosed
	}
	return n, err
}

// lenient is standard output for text that nobody has to read to the end.
type lenient struct{}

func (lenient) Write(p []byte) (int, error) {
	_, err := stdout{}.Write(p)
	return len(p), unlessClosed(err)
}

func unlessClosed(err error) error {
	if errors.Is(err, errClosed) {
		return nil
	}
	return err
}

// sayf prints the result of a command that has no JSON.
func sayf(format string, args ...any) error {
	_, err := fmt.Fprintf(lenient{}, format, args...)
	return err
}

// untilClosed returns a context that ends when the reader of standard output
// goes, for a command that may have nothing to write for a long time.
func untilClosed(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		defer cancel(errClosed)
		for err := error(unix.EINTR); errors.Is(err, unix.EINTR); {
			_, err = unix.Poll([]unix.PollFd{{Fd: int32(unix.Stdout)}}, -1) // errors and hang-ups need no asking for
		}
	}()
	return ctx
}
