package repo

import (
	"errors"
	"slices"
	"syscall"
	"time"
)

// Report is the damage found in one object.
type Report struct {
	Faults []Fault // at most one for each piece

	// Margin is how many more pieces the worst stripe that was read can lose;
	// negative if it has lost too many. Only Verify and Repair look at them all.
	Margin int

	// Modified is when a piece was last written, by the store's clock. Probe and
	// Verify set it, in a store whose objects can be changed in place.
	Modified time.Time
}

// BadPieces returns the numbers of the pieces that have faults.
func (r Report) BadPieces() (bad []uint8) {
	for _, f := range r.Faults {
		bad = append(bad, uint8(f.Piece))
	}
	return bad
}

// Degraded reports whether the object needs a Repair.
func (r Report) Degraded() bool { return len(r.Faults) > 0 }

// Fault is one bad piece.
type Fault struct {
	Where string // the component that should hold it
	Err   error  // matches fs.ErrNotExist, ErrCorrupt or ErrTimeout, or is the system's error
	Piece int    // its number, below 256

	// Away means that the piece could not be read just now, and may be intact.
	Away bool
}

// IsOutage reports whether a fault says nothing against its piece. EIO may pass too, but it may as well be a bad sector.
func (f Fault) IsOutage() bool { return f.Away && !errors.Is(f.Err, syscall.EIO) }

func (f Fault) String() string { return f.Where + ": " + f.Err.Error() }

// Health is the state of a repo's components.
type Health struct {
	Components []Component

	// Margin is how many more components the worst-placed objects can lose,
	// if none is otherwise damaged; negative if some cannot be read.
	Margin int

	// BestMargin is Margin for the best-placed objects, if any component is healthy.
	BestMargin int

	// MarginOf is Margin for one object, some of whose pieces are known to be bad.
	MarginOf func(at Placement, bad []uint8) int

	// CanRepair reports whether any of an object's bad pieces is in a component
	// that can be written now. It is nil for a store that has no pieces.
	CanRepair func(at Placement, bad []uint8) bool

	// Writable says whether there is any place for a new object. In a store
	// that has pieces, WritableWhole says whether there is one for all of them.
	Writable, WritableWhole bool

	// Owner is the newest owner in the marks; zero if none can be read.
	Owner Identity

	// OwnersDiffer is set if some mark names an earlier owner than that.
	OwnersDiffer bool
}

// AnyHealthy reports whether any component has answered, and has the right mark.
func (h *Health) AnyHealthy() bool {
	return slices.ContainsFunc(h.Components, func(c Component) bool { return c.Err == nil })
}

// Component is a part of a repo that can fail on its own.
type Component struct {
	Name        string // such as "block 3" or "pod 1 block 3 cap 0"
	Where       string // its folder or URL
	Err         error  // why it has failed; nil if it is healthy
	ReadOnly    bool   // its file system is mounted read-only
	Full        bool   // it has no room for a piece
	Free, Total int64  // bytes; both 0 if unknown
}
