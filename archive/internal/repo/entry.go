package repo

import "time"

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

	// Incomplete marks an Object with too few pieces found to be read, as
	// after a crash in the middle of Put or Delete.
	Incomplete bool
	// Degraded marks an Object that lacks any piece.
	Degraded bool
}
