// Package filelock is the table of the advisory locks that programs take with
// flock and fcntl, across all nodes.
//
// It follows Linux: fcntl and OFD locks share one space of byte ranges, and
// flock has another, of whole files. The table only answers and records. It has
// no I/O, clock or goroutines: the caller holds a mutex around every call,
// parks those who must wait, and tries them again after a change.
package filelock

import (
	"cmp"
	"iter"
	"math"
	"slices"
)

// Owner is a process or an open file on one node.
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
	Ino        uint64
	Flock      bool // in flock's space, where the range is ignored
	Owner      Owner
	Type       Type
	Start, End uint64 // inclusive; nothing if Start > End
	PID        uint32 // only reported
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

func (l Lock) normal() Lock {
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
	l = l.normal()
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

// Set makes l the state of its range for its owner, splitting, merging and
// converting what that owner holds. On a conflict it returns false and changes
// nothing, except that a flock conversion has then lost its old lock.
func (t *Table) Set(l Lock) bool {
	l = l.normal()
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

// Holds reports whether o has any lock on the inode in the given space.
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
