package extent

import "github.com/scout-archive/scout/blockdev"

// A Store keeps the runs of a set that is too large for memory. One that fails keeps the
// error for its owner, and from then on returns no runs.
type Store interface {
	// Runs returns, in order, up to limit of the runs whose End is at least end.
	Runs(end blockdev.BlockNo, limit int) []blockdev.Extent
	// LongRuns returns the first runs of at least LongRun blocks, up to limit. A store that
	// would have to search for them returns none.
	LongRuns(limit int) []blockdev.Extent
	// Update adds a run, or if present is false, removes one that it has.
	Update(e blockdev.Extent, present bool)
}

// LongRun is the length from which Take finds a run of a Store with no search.
const LongRun = 256

// InStore returns the set whose runs are in a store, and have so many blocks in all.
func InStore(store Store, blocks uint64, runs int) Set {
	return Set{stored: store, blocks: blocks, count: runs}
}

// LongBlocks returns how many blocks the first long runs of a set in a Store have, counting up to so many runs.
func (s *Set) LongBlocks(runs int) (blocks uint64) {
	for _, e := range s.stored.LongRuns(runs) {
		blocks += e.Count
	}
	return blocks
}

// yieldStored reads ever larger batches, as most callers want only the first run or two.
func (s *Set) yieldStored(end blockdev.BlockNo, yield func(blockdev.Extent) bool) {
	const maxBatch = 256
	for limit := 2; ; limit = min(4*limit, maxBatch) {
		runs := s.stored.Runs(end, limit)
		for _, run := range runs {
			if !yield(run) {
				return
			}
		}
		if len(runs) < limit {
			return
		}
		end = runs[limit-1].End() + 1
	}
}
