package extent

import "github.com/scout-archive/scout/blockdev"

// searchLimit bounds the runs that Take passes over in search of long ones.
const searchLimit = 4096

// Take removes up to want blocks from the set, in at most the given number of
// pieces, lowest first. It prefers runs of at least good blocks.
func (s *Set) Take(want uint64, pieces int, good uint64) []blockdev.Extent {
	var taken []blockdev.Extent
	for _, least := range []uint64{good, 1} {
		first, seen := len(taken), 0
		for e := range s.All() {
			seen++
			if want == 0 || len(taken) == pieces || seen > searchLimit+pieces {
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
