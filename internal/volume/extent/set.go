// Package extent keeps a set of blocks, as sorted runs that neither overlap nor touch.
// It serves as a free list, and as the record of who owns which space. A set is in memory,
// unless it is given a [Store]. No operation fails.
package extent

import (
	"iter"

	"github.com/google/btree"

	"github.com/scout-archive/scout/blockdev"
)

// Set is a set of blocks. The zero value is empty. It is not safe for
// concurrent use, and must not change while one of its iterators runs.
type Set struct {
	// OnChange, if set, is told of each stored run that a change removes, and
	// then of each that it adds. It must not change the set.
	OnChange func(e blockdev.Extent, present bool)

	runs   *btree.BTreeG[blockdev.Extent] // ordered by End
	stored Store                          // if set, has the runs instead
	blocks uint64
	count  int // of the runs
}

func between(start, end blockdev.BlockNo) blockdev.Extent {
	return blockdev.Extent{Start: start, Count: uint64(end - start)}
}

// Add puts the blocks of e in the set. Some may be there already.
func (s *Set) Add(e blockdev.Extent) {
	if s.Contains(e) {
		return
	}
	start, end := e.Start, e.End()
	for {
		run, ok := s.firstEndingFrom(start)
		if !ok || run.Start > end {
			break
		}
		s.drop(run)
		start, end = min(start, run.Start), max(end, run.End())
	}
	s.store(between(start, end))
}

// Remove takes the blocks of e out of the set. Some may be absent already.
func (s *Set) Remove(e blockdev.Extent) {
	start, end := e.Start, e.End()
	for {
		run, ok := s.firstOverlap(e)
		if !ok {
			break
		}
		s.drop(run)
		start, end = min(start, run.Start), max(end, run.End())
	}
	s.store(between(start, e.Start))
	s.store(between(e.End(), end))
}

// AddAll puts each of the extents in the set.
func (s *Set) AddAll(extents []blockdev.Extent) {
	for _, e := range extents {
		s.Add(e)
	}
}

// RemoveAll takes each of the extents out of the set.
func (s *Set) RemoveAll(extents []blockdev.Extent) {
	for _, e := range extents {
		s.Remove(e)
	}
}

// Contains reports whether every block of e is in the set.
func (s *Set) Contains(e blockdev.Extent) bool {
	run, ok := s.firstOverlap(e)
	return e.Count == 0 || ok && run.Start <= e.Start && e.End() <= run.End()
}

// Overlaps reports whether any block of e is in the set.
func (s *Set) Overlaps(e blockdev.Extent) bool {
	_, ok := s.firstOverlap(e)
	return ok
}

// Within returns the parts of e that are in the set, in order.
func (s *Set) Within(e blockdev.Extent) []blockdev.Extent {
	var parts []blockdev.Extent
	for run := range s.From(e.Start) {
		if run.Start >= e.End() {
			break
		}
		parts = append(parts, between(max(run.Start, e.Start), min(run.End(), e.End())))
	}
	return parts
}

// Missing returns the parts of e that are not in the set, in order.
func (s *Set) Missing(e blockdev.Extent) []blockdev.Extent {
	var gaps []blockdev.Extent
	at := e.Start
	for run := range s.From(at) {
		if run.Start >= e.End() {
			break
		}
		if run.Start > at {
			gaps = append(gaps, between(at, run.Start))
		}
		at = run.End()
	}
	if at < e.End() {
		gaps = append(gaps, between(at, e.End()))
	}
	return gaps
}

// Blocks returns the number of blocks in the set.
func (s *Set) Blocks() uint64 { return s.blocks }

// Len returns the number of runs.
func (s *Set) Len() int { return s.count }

// All yields every run in order.
func (s *Set) All() iter.Seq[blockdev.Extent] { return s.From(0) }

// From yields the runs that end after at, in order. The first may start before at.
func (s *Set) From(at blockdev.BlockNo) iter.Seq[blockdev.Extent] {
	return func(yield func(blockdev.Extent) bool) {
		if s.stored != nil {
			s.yieldStored(at+1, yield)
		}
		if s.runs == nil {
			return
		}
		s.runs.AscendGreaterOrEqual(blockdev.Extent{Start: at}, func(run blockdev.Extent) bool {
			return run.End() == at || yield(run)
		})
	}
}

// firstEndingFrom returns the first run whose End is at least end.
func (s *Set) firstEndingFrom(end blockdev.BlockNo) (first blockdev.Extent, ok bool) {
	if s.stored != nil {
		for _, run := range s.stored.Runs(end, 1) {
			return run, true
		}
	}
	if s.runs != nil {
		s.runs.AscendGreaterOrEqual(blockdev.Extent{Start: end}, func(run blockdev.Extent) bool {
			first, ok = run, true
			return false
		})
	}
	return first, ok
}

func (s *Set) firstOverlap(e blockdev.Extent) (blockdev.Extent, bool) {
	run, ok := s.firstEndingFrom(e.Start + 1)
	return run, ok && e.Count > 0 && run.Start < e.End()
}

func (s *Set) store(run blockdev.Extent) {
	if run.Count == 0 {
		return
	}
	if s.stored != nil {
		s.stored.Update(run, true)
	} else {
		if s.runs == nil {
			s.runs = btree.NewG(16, func(a, b blockdev.Extent) bool { return a.End() < b.End() })
		}
		s.runs.ReplaceOrInsert(run)
	}
	s.blocks += run.Count
	s.count++
	if s.OnChange != nil {
		s.OnChange(run, true)
	}
}

func (s *Set) drop(run blockdev.Extent) {
	if s.stored != nil {
		s.stored.Update(run, false)
	} else {
		s.runs.Delete(run)
	}
	s.blocks -= run.Count
	s.count--
	if s.OnChange != nil {
		s.OnChange(run, false)
	}
}
