package keyfile

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"
	"time"
)

// readTimeout is how long a caller waits for a file, which may be on a server that hangs.
const readTimeout = 5 * time.Second

// A Reader gives the keys that a file holds now. It is safe for concurrent use.
type Reader struct {
	path string
	// turn is held during a read, so that a file which hangs takes up one thread. It guards the rest.
	turn chan struct{}
	// ring is what raw was parsed to.
	raw  []byte
	ring Ring
}

// NewReader returns the reader of a file, which need not exist yet.
func NewReader(path string) *Reader { return &Reader{path: path, turn: make(chan struct{}, 1)} }

// Ring reads the file. It never answers from an earlier reading: a key that is only in this
// process's memory would be gone at its end, so nothing may rely on it. Errors leave out the file's name.
func (r *Reader) Ring(ctx context.Context) (Ring, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, readTimeout, fmt.Errorf("reading it takes more than %v", readTimeout))
	defer cancel()
	select {
	case r.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	var ring Ring
	done := make(chan error, 1)
	go func() {
		var err error
		ring, err = r.load()
		<-r.turn
		done <- err
	}()
	select {
	case err := <-done:
		return ring, err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (r *Reader) load() (Ring, error) {
	raw, _, err := readRegular(r.path)
	if err != nil {
		return nil, err
	}
	if r.ring == nil || !bytes.Equal(raw, r.raw) {
		r.raw = raw
		r.ring, err = parse(raw)
	}
	return r.ring, err
}

// readRegular reads a little more than a key file may hold. It opens nothing but a regular
// file, since to open a pipe may wait for ever, and to open a device may rewind a tape.
func readRegular(path string) ([]byte, fs.FileInfo, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, nil, withoutPath(err)
	}
	if !info.Mode().IsRegular() {
		return nil, nil, errors.New("it is not a regular file")
	}
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return nil, nil, withoutPath(err)
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxSize+1))
	return raw, info, withoutPath(err)
}

func withoutPath(err error) error {
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		return failure.Err
	}
	return err
}
