package repo

import (
	"errors"
	"fmt"
	"strings"
)

// Errors come wrapped in the name of what failed; test with errors.Is.
var (
	// ErrReadOnly refuses a change through an Identity that is ReadOnly.
	ErrReadOnly = errors.New("the repo is open read-only")

	// ErrNotOwner refuses a change by a volume that does not own the repo.
	// Trying again does not help.
	ErrNotOwner = errors.New("this volume does not own the repo")

	// ErrForeign refuses a place that is marked for another archive, repo or block.
	ErrForeign = errors.New("marked for something else")

	// ErrEncrypted refuses to configure an encrypted repo as a plain one.
	ErrEncrypted = errors.New("it is marked as encrypted; give it its key_file")

	// ErrUnmarked is a component without a readable mark.
	ErrUnmarked = errors.New("no readable mark")

	// ErrUnavailable is a failure to use a component, for whatever cause, which
	// is wrapped too. Trying again later may help.
	ErrUnavailable = errors.New("component unavailable")

	// ErrTryAgain comes with an ErrUnavailable that the next Put will avoid.
	ErrTryAgain = errors.New("other components may take it")

	// ErrTimeout is a component that did not answer in time.
	ErrTimeout = errors.New("no answer in time")

	// ErrCorrupt is a piece that is cut short, altered, or from another write.
	ErrCorrupt = errors.New("damaged or outdated piece")

	// ErrRange is a read beyond the end of an object.
	ErrRange = errors.New("range outside the object")

	// ErrPlacement is a Placement that this kind of repo did not give to an object.
	ErrPlacement = errors.New("malformed placement")
)

// LostError says that too little of an object can be read to supply its bytes.
// That may pass, as when disks are mounted again: nothing is remembered.
type LostError struct {
	ID     ID
	Faults []Fault

	// Final means that the object would stay unreadable even if every unreachable
	// component came back. Read may leave it unset, where finding out would take time.
	Final bool
}

func (e *LostError) Error() string {
	faults := make([]string, len(e.Faults))
	for i, f := range e.Faults {
		faults[i] = f.String()
	}
	return fmt.Sprintf("object %s has too few good pieces (%s); bring back the failed components or use another copy",
		e.ID, strings.Join(faults, "; "))
}

// IsFinal reports whether an error is a loss that will not pass.
func IsFinal(err error) bool {
	lost, ok := errors.AsType[*LostError](err)
	return ok && lost.Final
}

// CheckRange validates the arguments of Read against an object's size, and
// returns the offset at which the range ends.
func CheckRange(id ID, size, offset, length int64) (end int64, err error) {
	if length == ToEnd && offset <= size {
		length = size - offset
	}
	if offset < 0 || length < 0 || length > size-offset {
		return 0, fmt.Errorf("object %s of %d bytes, %d from %d: %w", id, size, length, offset, ErrRange)
	}
	return offset + length, nil
}

// NotOwner explains why a repo marked for owner refuses self.
func NotOwner(owner, self Identity) error {
	return fmt.Errorf("%w: it is marked for volume %x at epoch %d, not volume %x at epoch %d; use that volume, or take over with scoutctl recover",
		ErrNotOwner, owner.Volume, owner.Epoch, self.Volume, self.Epoch)
}

// OtherArchive explains why a place marked for another archive is refused.
func OtherArchive(archive [16]byte) error {
	return fmt.Errorf("%w (archive %x); choose another place, or read that archive with scoutctl recover", ErrForeign, archive)
}

// A FormatError refuses a place that a later Scout has marked. It is an ErrForeign.
type FormatError struct{ Found, Known int }

func (e FormatError) Error() string {
	return fmt.Sprintf("the repo has format %d and this build reads format %d; use a newer Scout", e.Found, e.Known)
}

func (FormatError) Unwrap() error { return ErrForeign }

// Wrap puts the name of a repo in front of an error, which may be nil.
func Wrap(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("repo %s: %w", name, err)
}
