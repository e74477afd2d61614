package tree

import (
	"errors"
	"syscall"

	"github.com/scout-archive/scout/internal/rpc"
)

// ErrChanged fails a file that no longer has the stamp with which it was described.
// Only the text and the errno of an error cross a lane, so test for it with IsChanged.
var ErrChanged error = changedError{}

type changedError struct{}

func (changedError) Error() string {
	return "it changed while it was being read; run again once it is at rest"
}

func (changedError) Unwrap() error { return syscall.ESTALE }

// IsChanged reports whether an error is ErrChanged, from either side of a lane. An ESTALE from
// a local file system, such as NFS, is not: it leaves the file unknown, like any other failure.
func IsChanged(err error) bool {
	_, crossedLane := errors.AsType[*rpc.Error](err)
	return errors.Is(err, ErrChanged) || crossedLane && Errno(err) == syscall.ESTALE
}

// ErrReplaced fails a change to a name that has come to stand for another inode.
var ErrReplaced = errors.New("it was replaced meanwhile; run the copy again")

// ErrGone ends a job whose scoutd has stopped.
var ErrGone = errors.New("scoutd stopped before it had answered; see its log, and run the command again")

// Errno returns the first errno among the causes of an error, or 0. That is the one which crosses
// a lane, so a decision that rests on it is the same for a tree in this process and for one in scoutd.
func Errno(err error) syscall.Errno {
	errno, _ := errors.AsType[syscall.Errno](err)
	return errno
}
