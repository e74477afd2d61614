package extent

import "github.com/scout-archive/scout/blockdev"

// searchLimit bounds the runs that Take passes over in search of long ones.
const searchLimit = 4096

// Take removes up to want blocks from the set, in at most the given number of
// pieces, lowest first. It prefers runs of at least good blocks.
func (s *Set) Take(want uint64, pieces int, good uint64) []blockdev.Extent {
	t := taking{want: want, pieces: pieces}
	if s.stored != nil && good > 1 {
		for _, e := range s.stored.LongRuns(int(min(uint64(pieces), want/LongRun+1))) {
			t.offer(e, good)
		}
		s.RemoveAll(t.taken)
	}
	for _, least := range []uint64{good, 1} {
		if t.done() {
			break
		}
		first, seen := len(t.taken), 0
		for e := range s.All() {
			t.offer(e, least)
			seen++
			if t.done() || seen == searchLimit+pieces {
				break
			}
		}
		s.RemoveAll(t.taken[first:])
	}
	return t.taken
}

// A taking is one call of Take.
type taking struct {
	want   uint64 // the blocks that are still wanted
	pieces int
	taken  []blockdev.Extent
}

func (t *taking) done() bool { return t.want == 0 || len(t.taken) >= t.pieces }

// offer takes from a run, if it has least blocks or all that are wanted.
func (t *taking) offer(e blockdev.Extent, least uint64) {
	if !t.done() && e.Count >= min(least, t.want) {
		e.Count = min(e.Count, t.want)
		t.taken, t.want = append(t.taken, e), t.want-e.Count
	}
}
