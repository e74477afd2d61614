package draft

import (
	"errors"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
)

// A read that fails may say nothing about the block: a lost path gives EIO too. Such a
// block may be rewritten from a good copy or from parity, which loses nothing. It is
// never the ground for a verdict that something is lost; the run ends instead.

// A readFailure is a read that failed with no sign that its block is bad.
type readFailure struct{ error }

func (f readFailure) Unwrap() error { return f.error }

func markUnread(err error) error {
	if err == nil || blockdev.IsBadBlock(err) {
		return err
	}
	return readFailure{err}
}

// A MarkingDevice is one whose failed reads can be told from faults in what was read. It tries each twice.
type MarkingDevice struct{ blockdev.Device }

// ReadAt implements blockdev.Device.
func (d MarkingDevice) ReadAt(p []byte, at blockdev.BlockNo) error {
	if d.Device.ReadAt(p, at) == nil {
		return nil
	}
	return markUnread(d.Device.ReadAt(p, at))
}

// A FirstError holds the first failure to read or write, which ends the run. The
// parts of a run share one, so that a lookup need not return an error: after a failure
// its answer may be wrong, but nothing more is counted, and nothing is written.
type FirstError struct{ Err error }

// StopIfUnread ends the run if any of errs is a readFailure, and reports whether the
// run has ended.
func (e *FirstError) StopIfUnread(errs ...error) bool {
	for _, err := range errs {
		if _, failed := errors.AsType[readFailure](err); failed {
			e.Failed(fmt.Errorf("%w; that may pass, so it is not taken for damage: check the path to the device, and run again", err))
		}
	}
	return e.Err != nil
}

// Failed keeps the first error, and reports whether there has been one.
func (e *FirstError) Failed(err error) bool {
	if e.Err == nil {
		e.Err = err
	}
	return e.Err != nil
}
