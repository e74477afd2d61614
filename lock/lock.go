// Package lock is a distributed lock manager whose nodes cache their locks. It lets
// the nodes of a cluster keep caches of shared data coherent.
//
// One process, the leader, has a [Table], and each node has a [Cache]. A node asks for
// one [Key], and is granted as much of the surrounding [Range] as is free. It keeps
// what it was granted until the table revokes it, and then gives up all of the range
// that it is not using. Locks thus start wide and narrow under contention, and a node
// that works alone rarely sends a message.
//
// # What the caller does
//
// Neither type does I/O, reads a clock, starts a goroutine or takes a mutex. The
// caller serializes the calls on each, and carries their messages, which leave through
// [TableEnv] and [CacheEnv]. It must deliver them in order, except that a revoke may
// be delayed. Messages may cross: a grant only adds rights that the table believes
// absent, and a release only removes rights that the cache believes present, so both
// sides reach the same state whichever they see first.
//
// A node gives up rights in a [Revocation], during which the caller writes back and
// drops what it cached under them.
//
// # Separate spaces
//
// A node may hold a key in Concurrent mode and in another at once, since it never conflicts
// with itself. [Table.Separate] and [Cache.Separate] change that for one space, so that
// the caller can keep a different kind of cache under each.
//
// # Failures
//
// The table keeps nothing durable. A new leader makes a new one, has each node report
// its rights with [Cache.Reconnect] and [Table.Reset], and then calls [Table.Resume].
// The package detects neither dead nodes nor deadlocks. The caller drops a node with
// Table.Reset once it is sure that the node has stopped, and takes keys in the order
// of [Key.Less].
package lock

import (
	"iter"
	"math/bits"
)

// Mode is a kind of access.
type Mode uint8

const (
	// Read is shared with other readers.
	Read Mode = iota
	// Write is exclusive, and includes Read.
	Write
	// Concurrent is for writers that share with each other and shut readers out.
	Concurrent

	modes
)

// Valid reports whether m is one of the three modes.
func (m Mode) Valid() bool { return m < modes }

func (m Mode) conflicts(o Mode) bool { return m != o || m == Write }

// A Key is the least that can be locked. What its space and id stand for is up to the
// caller. Whoever needs several takes them in order of space, then id, which rules out
// deadlock.
type Key struct {
	Space uint8
	ID    uint64
}

// Less reports whether k must be taken before o.
func (k Key) Less(o Key) bool { return k.Space < o.Space || k.Space == o.Space && k.ID < o.ID }

// RangeSize is the number of keys in a Range.
const RangeSize = 1024

// A Range is an aligned run of RangeSize keys: the widest that one grant covers.
type Range struct {
	Space uint8
	First uint64
}

// Range returns the range that holds k.
func (k Key) Range() Range { return Range{k.Space, k.ID &^ (RangeSize - 1)} }

// A KeySet is some of the keys of one range. It does not record which range: its
// methods use only the position of an id within its range.
type KeySet [RangeSize / 64]uint64

// Has reports whether the key with this id is in the set.
func (s *KeySet) Has(id uint64) bool { return s[id%RangeSize/64]&(1<<(id%64)) != 0 }

// Add puts the key with this id in the set.
func (s *KeySet) Add(id uint64) { s[id%RangeSize/64] |= 1 << (id % 64) }

// Remove takes the key with this id out of the set.
func (s *KeySet) Remove(id uint64) { s[id%RangeSize/64] &^= 1 << (id % 64) }

// IDs lists the members of a set of range r, in order.
func (s KeySet) IDs(r Range) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(r.First + uint64(i*64+bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}

func (s KeySet) or(o KeySet) KeySet {
	for i := range s {
		s[i] |= o[i]
	}
	return s
}

func (s KeySet) without(o KeySet) KeySet {
	for i := range s {
		s[i] &^= o[i]
	}
	return s
}

func (s KeySet) complement() KeySet {
	for i := range s {
		s[i] = ^s[i]
	}
	return s
}

// Rights gives, for each Mode, the keys of one range that are held in it. A key that
// may be written is in the set for Read as well.
type Rights [modes]KeySet

func (r *Rights) empty() bool { return *r == Rights{} }

func (r *Rights) add(o *Rights) {
	for m := range r {
		r[m] = r[m].or(o[m])
	}
}

func (r *Rights) remove(o *Rights) {
	for m := range r {
		r[m] = r[m].without(o[m])
	}
}

// allows reports whether the holder may use a key in mode m.
func (r *Rights) allows(id uint64, m Mode) bool {
	return r[m].Has(id) && (m != Write || r[Read].Has(id))
}

// neededBy reports whether any of the rights is one that mode m needs.
func (r *Rights) neededBy(id uint64, m Mode) bool {
	return r[m].Has(id) || m == Write && r[Read].Has(id)
}

// blocks reports whether the rights keep another node from using a key in mode m.
func (r *Rights) blocks(id uint64, m Mode) bool {
	for held := range modes {
		if held.conflicts(m) && r[held].Has(id) {
			return true
		}
	}
	return false
}

// mixesWith reports whether, of the rights on a key and mode m, one is Concurrent and the other is not.
func (r *Rights) mixesWith(id uint64, m Mode) bool {
	if m == Concurrent {
		return r[Read].Has(id) || r[Write].Has(id)
	}
	return r[Concurrent].Has(id)
}

// conflictingWith returns the rights that conflict with mode m.
func (r Rights) conflictingWith(m Mode) Rights {
	if m != Write {
		r[m] = KeySet{}
	}
	return r
}

func (r *Rights) keys() KeySet { return r[Read].or(r[Write]).or(r[Concurrent]) }

// A Request is a key in a mode. A node sends one to ask for the key. The table
// forwards it to each node whose rights conflict with it, to revoke them.
type Request struct {
	Key  Key
	Mode Mode
}

// RangeRights are rights over one range: granted, released, or reported as held.
type RangeRights struct {
	Range  Range
	Rights Rights
}
