package client

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/catalog/residency"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
)

var (
	// ErrChanged means that a file's contents are no longer the version named.
	ErrChanged = inode.ErrVersionMoved
	// ErrNoCopy means that a file's current contents have no sound copy in the volume's repos.
	ErrNoCopy = copies.ErrNoCopy
	// ErrPinned means that a file is pinned, and so cannot be released.
	ErrPinned = residency.ErrPinned
	// ErrOffline means that a File from [Client.OpenVersion] has met data that is not on the device.
	ErrOffline = filedata.ErrOffline
	// ErrNoAgent means that a call needs an agent, and none of that kind is running.
	ErrNoAgent = node.ErrNoAgent

	// ErrBadCursor means that a string is not a cursor.
	ErrBadCursor = changes.ErrBadToken
	// ErrForeignCursor means that a cursor came from another volume.
	ErrForeignCursor = changes.ErrForeignToken
	// ErrCursorExpired means that the deletions after a cursor are no longer on record.
	ErrCursorExpired = changes.ErrCursorExpired
)

// A BatchError says which files of a call failed. The others were dealt with.
type BatchError struct {
	// Errs has an entry for each file, in the order given: nil for those that succeeded.
	Errs []error
}

// Error describes the first failure, and counts the others.
func (e *BatchError) Error() string {
	switch failures := e.Unwrap(); len(failures) {
	case 0:
		return "no file failed"
	case 1:
		return failures[0].Error()
	default:
		return fmt.Sprintf("%v (and %d more of %d files failed)", failures[0], len(failures)-1, len(e.Errs))
	}
}

// Unwrap returns the failures.
func (e *BatchError) Unwrap() (failures []error) {
	for _, err := range e.Errs {
		if err != nil {
			failures = append(failures, err)
		}
	}
	return failures
}

// add notes the outcome for one of count files.
func (e *BatchError) add(i, count int, err error) {
	if e.Errs == nil {
		e.Errs = make([]error, count)
	}
	e.Errs[i] = err
}

func (e *BatchError) orNil() error {
	if e.Errs == nil {
		return nil
	}
	return e
}

// publicError gives the errors of a call the forms that the package promises.
func publicError(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, syscall.ESTALE):
		return syscall.ENOENT
	case errors.Is(err, context.Canceled) && ctx.Err() != nil:
		return context.Cause(ctx)
	}
	return err
}

func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

// inodeName stands for a path in the errors about a file that was named by its number.
func inodeName(ino Ino) string { return fmt.Sprint("inode ", uint64(ino)) }
