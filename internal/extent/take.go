package extent

import "github.com/scout-archive/scout/internal/blockdev"

// searchLimit bounds the runs that Take passes over in search of long ones.
const searchLimit = 4096

// Take removes up to want blocks from the set, in at most the given number of
// pieces, lowest first. It prefers runs of at least good blocks.
func (s *Set) Take(want uint64, pieces int, good uint64) []blockdev.Extent {
	var taken []blockdev.Extent
	for _, least := range []uint64{good, 1} {
		first, seen := len(taken), 0
		for e := range s.All() {
			if seen++; want == 0 || len(taken) == pieces || seen > searchLimit+pieces {
				break
			}
			if e.Count >= min(least, want) {
				e.Count = min(e.Count, want)
				taken, want = append(taken, e), want-e.Count
			}
		}
		for _, e := range taken[first:] {
			s.Remove(e)
		}
	}
	return taken
}

// Within returns the parts of e that are in the set, in order.
func (s *Set) Within(e blockdev.Extent) []blockdev.Extent {
	var parts []blockdev.Extent
	for run := range s.From(e.Start) {
		if run.Start >= e.End() {
			break
		}
		start := max(run.Start, e.Start)
		parts = append(parts, blockdev.Extent{Start: start, Count: uint64(min(run.End(), e.End()) - start)})
	}
	return parts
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
