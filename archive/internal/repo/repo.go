// Package repo is the interface between the archive agent and an object store.
// Each type of store has a [Driver]. Package backend holds the table of drivers,
// and package repotest the tests that each must pass.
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
// which were found damaged. The caller keeps those records. Nor does it know of
// keys: package encryption lies over every store.
//
// # Failure
//
// A store tells a loss that is final from a failure that may pass, because callers
// record an object as lost on the strength of the first. A disk that is not
// mounted, a server that does not answer and an I/O error say nothing certain about
// the stored bytes. See [LostError], [ErrUnavailable] and [TransientError].
package repo

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"io"
	"iter"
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
	// nil only if the object is now whole. It repairs what it can before failing.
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
// 100 bytes long and never more than MaxPlacement. It never begins with K, which
// package encryption puts in front. Compare with bytes.Equal.
type Placement []byte

// Placements passes to fn the Placement of each object that a volume records in a
// repo, oldest first.
type Placements func(fn func(Placement)) error

// MaxPlacement is the longest Placement, in bytes.
const MaxPlacement = 640
