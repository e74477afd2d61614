// Package lock keeps the nodes of a volume coherent with range locks.
//
// The leader has a Table and each node has a Cache. A node asks for one key,
// and is granted as much of the surrounding Range as is free. It keeps what it
// was granted until the table revokes it, and then gives up all of the range
// that it is not using, so locks start wide and narrow under contention.
//
// Neither type does I/O, reads a clock, starts a goroutine or takes a mutex.
// They talk through messages that the caller must deliver in order. Messages
// may cross: a grant only adds rights that the table believes absent, and a
// release only removes rights that the cache believes present, so both sides
// reach the same state whichever they see first.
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

// A Key is the least that can be locked. Holders of several take them in
// order of space, then id.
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

// A Set is some of the keys of one range.
type Set [RangeSize / 64]uint64

// Has reports whether the key with this id is in the set.
func (s *Set) Has(id uint64) bool { return s[id%RangeSize/64]&(1<<(id%64)) != 0 }

// Add puts the key with this id in the set.
func (s *Set) Add(id uint64) { s[id%RangeSize/64] |= 1 << (id % 64) }

// Remove takes the key with this id out of the set.
func (s *Set) Remove(id uint64) { s[id%RangeSize/64] &^= 1 << (id % 64) }

// IDs lists the members of a set of range r, in order.
func (s Set) IDs(r Range) iter.Seq[uint64] {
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

func (s Set) or(o Set) Set {
	for i := range s {
		s[i] |= o[i]
	}
	return s
}

func (s Set) without(o Set) Set {
	for i := range s {
		s[i] &^= o[i]
	}
	return s
}

func (s Set) complement() Set {
	for i := range s {
		s[i] = ^s[i]
	}
	return s
}

// Rights gives, for each mode, the keys of one range that are held in it.
type Rights [modes]Set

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

// touches reports whether any of the rights is one that mode m needs.
func (r *Rights) touches(id uint64, m Mode) bool {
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

// against returns the rights that conflict with mode m.
func (r Rights) against(m Mode) Rights {
	if m != Write {
		r[m] = Set{}
	}
	return r
}

func (r *Rights) keys() Set { return r[Read].or(r[Write]).or(r[Concurrent]) }

// A Want is a key in a mode. A node sends it to ask for the key. The table
// sends it to revoke what stands in another node's way.
type Want struct {
	Key  Key
	Mode Mode
}

// A Holding is rights over a range: granted, released, or reported as held.
type Holding struct {
	Range  Range
	Rights Rights
}
