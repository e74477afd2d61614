// Package repo is the interface between the archive agent and an object store.
// Package backend opens and administers the stores; package repotest holds the
// tests that each must pass.
//
// An object is an immutable stream of bytes under an ID that the caller
// chooses. Put returns a Placement, which the caller records beside the ID and
// passes to every later call. A store promises that:
//
//   - when Put returns nil the object is durable, with all its redundancy but
//     for the pieces that its Report names;
//   - no byte reaches a reader before its checksum has been verified;
//   - two Puts never mix, even under one ID: each has a Placement of its own;
//   - a Placement stays good when the repo's configuration changes;
//   - List recovers every ID and Placement from the store alone;
//   - only the current owner, see [Identity], can change anything;
//   - memory use does not grow with the size of an object.
//
// A store does not know what is in an object, which objects are in use, or
// which were found damaged. The caller keeps those records.
package repo

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"io"
	"iter"
	"slices"
	"time"
)

// Repo is an object store. Its methods may be called concurrently, and return
// the context's error soon after it ends. It holds nothing that needs closing.
type Repo interface {
	// Put stores all that src yields, which may be nothing. After an error
	// there is no object to record; whatever Put could not remove shows in List.
	// An error from src is returned wrapped. Src is not used once Put returns.
	// After ErrTryAgain, a Put of the same bytes goes to other components.
	//
	// The Report names the pieces that failed components could not take. A
	// Repair adds them later.
	Put(ctx context.Context, id ID, src io.Reader) (Placement, Report, error)

	// Read writes length bytes from offset to dst, in order, in large writes
	// from the caller's goroutine. Length may be ToEnd. It fetches and verifies
	// whole cells of up to 512 KiB, so read neighbouring small ranges in one call.
	//
	// The Report tells of damage met on the way, even if the read succeeded. If
	// there is too much, the error is a *LostError and dst has received a
	// correct prefix. A range outside the object is ErrRange.
	Read(ctx context.Context, id ID, at Placement, offset, length int64, dst io.Writer) (Report, error)

	// Probe checks that each piece of an object is there, is of this Put and has
	// its full length. It reads no data, so its cost does not grow with the
	// object. Its results are like those of Verify.
	Probe(ctx context.Context, id ID, at Placement) (Report, error)

	// Verify reads and checks all that is stored for an object, redundancy
	// included, and writes the object to dst as Read does. Damage that can be
	// read through is in the Report and is not an error; more than that is a *LostError.
	Verify(ctx context.Context, id ID, at Placement, dst io.Writer) (Report, error)

	// Repair verifies an object and replaces each bad piece atomically. The
	// Placement does not change. The Report is of what it found; the error is
	// nil only if the object is now whole. It mends what it can before failing.
	Repair(ctx context.Context, id ID, at Placement) (Report, error)

	// Delete removes an object, or any other Entry from List, and returns nil only
	// if the store no longer holds its space. Deleting what is not there succeeds.
	// If a component has failed, Delete removes the rest and returns an error that
	// matches ErrUnavailable; the caller may try again, or forget the object and
	// let a later List show what remains.
	Delete(ctx context.Context, id ID, at Placement) error

	// List yields all that is stored, in no promised order, including what is
	// being written now. The caller may use the Repo while it iterates. Where
	// readable objects may be missing from the list, it yields an error, and
	// goes on if the caller does.
	List(ctx context.Context) iter.Seq2[Entry, error]

	// Health probes the components. It reads no objects.
	Health(ctx context.Context) (Health, error)
}

// MaxTries is how many Puts of one object are worth making, while they end in ErrTryAgain.
const MaxTries = 16

// ToEnd as a length reads the rest of an object.
const ToEnd = -1

// ID names an object.
type ID [16]byte

// NewID returns a random ID.
func NewID() ID {
	var id ID
	_, _ = rand.Read(id[:]) // documented never to fail
	return id
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText writes the ID in hexadecimal.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *ID) UnmarshalText(text []byte) error {
	raw, err := hex.DecodeString(string(text))
	if err != nil || len(raw) != len(id) {
		return fmt.Errorf("%.40q is not an id of 32 hexadecimal digits", text)
	}
	*id = ID(raw)
	return nil
}

// Placement says where and how one Put stored an object. It is opaque, about
// 100 bytes long and never more than MaxPlacement. Compare with bytes.Equal.
type Placement []byte

// Placements passes to fn the Placement of each object that a volume records in a repo, oldest first.
type Placements func(fn func(Placement)) error

// MaxPlacement is the longest Placement, in bytes.
const MaxPlacement = 640

// Identity says who opens a repo. The repo's marks record one owner, who alone
// may write or delete; anyone with the right Archive may read.
type Identity struct {
	Archive [16]byte // chosen once, at random; it outlives any volume
	Volume  [16]byte // the volume that writes to the archive
	Epoch   uint64   // raised each time that another volume takes over

	// ReadOnly makes every change fail with ErrReadOnly. Volume and Epoch then
	// do not matter.
	ReadOnly bool
}

// Supersedes reports whether a mark with this owner shuts out other.
func (i Identity) Supersedes(other Identity) bool {
	return i.Epoch > other.Epoch || (i.Epoch == other.Epoch && i.Volume != other.Volume)
}

// Kind says what an Entry is.
type Kind int

const (
	// Object is what a Put stored. Its Placement equals the one that Put
	// returned. It may also be from a Put that failed late or is about to
	// return, so one that is not recorded is garbage only once no writer can
	// still record it.
	Object Kind = iota

	// Leftover is the temporary data of a Put or a Repair, which is dead unless
	// ModTime is recent. Deleting it never harms an object, even one with the
	// same ID; at worst it makes a write in progress fail.
	Leftover

	// Unidentified is an object whose description cannot be read. Its recorded
	// Placement may still read and repair it, so delete it only if nothing
	// refers to its ID.
	Unidentified

	// Hidden is an object that was deleted, but whose space the store still
	// holds, as a bucket with versions does. It cannot be read, and is Incomplete.
	// If someone deleted it by mistake they can bring it back, so delete it only
	// as you would an Unidentified one.
	Hidden
)

// Entry is one thing in a repo.
type Entry struct {
	Kind      Kind
	ID        ID
	Placement Placement // good only for Delete, unless Kind is Object
	Size      int64     // of an Object's contents; otherwise the bytes found
	ModTime   time.Time // when it was last written, by the store's clock

	// Incomplete marks an Object with too few pieces in sight to be read, as
	// after a crash in the middle of Put or Delete.
	Incomplete bool
	// Degraded marks an Object that lacks any piece.
	Degraded bool
}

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

	// Away means that the piece could not be read just now, and may be sound.
	// Read need not tell.
	Away bool
}

func (f Fault) String() string { return f.Where + ": " + f.Err.Error() }

// Health is the state of a repo's components.
type Health struct {
	Components []Component

	// Margin is how many more components the worst-placed objects can lose,
	// if none is otherwise damaged; negative if some cannot be read.
	Margin int

	// BestMargin is Margin for the best-placed objects, if any component is sound.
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

// AnySound reports whether any component has answered, and is what it should be.
func (h *Health) AnySound() bool {
	return slices.ContainsFunc(h.Components, func(c Component) bool { return c.Err == nil })
}

// Component is a part of a repo that can fail on its own.
type Component struct {
	Name        string // such as "block 3" or "pod 1 block 3 cap 0"
	Where       string // its folder or URL
	Err         error  // why it has failed; nil if it is sound
	ReadOnly    bool   // its file system is mounted read-only
	Full        bool   // it has no room for a piece
	Free, Total int64  // bytes; both 0 if unknown
}
