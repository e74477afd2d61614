// Package filelock is a table of the advisory locks that programs take with flock and
// fcntl, for a file system whose files are open on several nodes.
//
// It follows Linux: fcntl and OFD locks share one space of byte ranges, and flock has
// another, of whole files. A lock in one space never conflicts with a lock in the
// other.
//
// The table only answers and records, so no call can fail or block. It has no I/O,
// clock or goroutines: the caller holds a mutex around every call, parks those who
// must wait, and tries them again after a change. It keeps nothing durable, and can be
// rebuilt by setting each held lock again.
package filelock

import (
	"cmp"
	"iter"
	"math"
	"slices"
)

// Owner is who holds a lock: a process or an open file, with an ID that is unique on
// its Node. The locks of one owner never conflict with each other.
type Owner struct{ Node, ID uint64 }

// Type is the kind of a lock.
type Type uint8

// The kinds of lock. Unlock appears only in requests.
const (
	Unlock Type = iota
	Shared
	Exclusive
)

// Lock is a held lock, or a request.
type Lock struct {
	// Ino identifies the file.
	Ino uint64
	// Flock marks a lock taken with flock. It covers the whole file, whatever its range.
	Flock bool
	// Owner is who holds the lock, or asks for it.
	Owner Owner
	// Type says whether it is shared or exclusive.
	Type Type
	// Start and End are its first and last byte. If Start is above End, it covers nothing.
	Start, End uint64
	// PID is kept only so that Conflict can report it, as F_GETLK does.
	PID uint32
}

// Table holds locks. The zero value is empty and ready for use.
type Table struct {
	// Each list is sorted by Start and never empty. One owner's locks do not
	// overlap, nor touch if they are of one type.
	held    map[space][]Lock
	waiting map[Owner][]*Lock
}

type space struct {
	ino   uint64
	flock bool
}

func (l Lock) space() space { return space{l.Ino, l.Flock} }

func (l Lock) normalized() Lock {
	if l.Flock {
		l.Start, l.End = 0, math.MaxUint64
	}
	return l
}

func (l Lock) overlaps(m Lock) bool { return max(l.Start, m.Start) <= min(l.End, m.End) }

func (l Lock) endsJustBefore(m Lock) bool { return l.End < m.Start && l.End+1 == m.Start }

// Conflict returns the first lock of another owner that stands in the way of l.
func (t *Table) Conflict(l Lock) (Lock, bool) {
	for blocker := range t.blockers(l) {
		return blocker, true
	}
	return Lock{}, false
}

func (t *Table) blockers(l Lock) iter.Seq[Lock] {
	l = l.normalized()
	return func(yield func(Lock) bool) {
		if l.Type == Unlock {
			return
		}
		for _, h := range t.held[l.space()] {
			compatible := h.Owner == l.Owner || h.Type == Shared && l.Type == Shared
			if !compatible && h.overlaps(l) && !yield(h) {
				return
			}
		}
	}
}

// Set takes, converts or, with Unlock, releases the range of l for its owner. It
// splits and merges the owner's other locks as needed.
//
// On a conflict it returns false and changes nothing, with one exception: as in Linux,
// an owner that fails to convert a flock loses the one that it had.
func (t *Table) Set(l Lock) bool {
	l = l.normalized()
	if l.Start > l.End {
		return true
	}
	_, conflict := t.Conflict(l)
	if conflict && !l.Flock {
		return false
	}
	if conflict {
		l.Type = Unlock
	}
	t.store(l.space(), apply(t.held[l.space()], l))
	return !conflict
}

func apply(held []Lock, l Lock) []Lock {
	next := make([]Lock, 0, len(held)+2)
	merged := l
	for _, h := range held {
		switch {
		case h.Owner != l.Owner:
			next = append(next, h)
		case h.Type == l.Type && (h.overlaps(l) || h.endsJustBefore(l) || l.endsJustBefore(h)):
			merged.Start, merged.End = min(merged.Start, h.Start), max(merged.End, h.End)
		default:
			next = appendOutside(next, h, l)
		}
	}
	if l.Type != Unlock {
		next = append(next, merged)
	}
	slices.SortStableFunc(next, func(a, b Lock) int { return cmp.Compare(a.Start, b.Start) })
	return next
}

// appendOutside appends the parts of h that lie outside the range of cut.
func appendOutside(list []Lock, h, cut Lock) []Lock {
	if h.Start < cut.Start {
		before := h
		before.End = min(h.End, cut.Start-1)
		list = append(list, before)
	}
	if h.End > cut.End {
		h.Start = max(h.Start, cut.End+1)
		list = append(list, h)
	}
	return list
}

func (t *Table) store(s space, locks []Lock) {
	if len(locks) == 0 {
		delete(t.held, s)
		return
	}
	if t.held == nil {
		t.held = map[space][]Lock{}
	}
	t.held[s] = locks
}

// Holds reports whether o has any lock on the inode: a flock if flock is set, and
// otherwise a byte-range lock.
func (t *Table) Holds(ino uint64, flock bool, o Owner) bool {
	return slices.ContainsFunc(t.held[space{ino, flock}], func(h Lock) bool { return h.Owner == o })
}

// All yields every held lock. The table must not change meanwhile.
func (t *Table) All() iter.Seq[Lock] {
	return func(yield func(Lock) bool) {
		for _, locks := range t.held {
			for _, l := range locks {
				if !yield(l) {
					return
				}
			}
		}
	}
}

// DropNode forgets all that a node holds or waits for.
func (t *Table) DropNode(node uint64) {
	for s, locks := range t.held {
		t.store(s, slices.DeleteFunc(locks, func(h Lock) bool { return h.Owner.Node == node }))
	}
	for o := range t.waiting {
		if o.Node == node {
			delete(t.waiting, o)
		}
	}
}
