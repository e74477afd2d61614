package volume

import (
	"bytes"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

// setPrefix is how many bytes the keys of one set of extents share.
const setPrefix = 10

// freeStore is the extent.Store of a region's free space, which is read from the tree as it is needed.
type freeStore struct {
	state  *State
	region format.Region
}

func (s *State) openFree(r format.Region, t format.FreeTotals) {
	s.Free[r] = extent.InStore(freeStore{s, r}, t.Blocks, int(t.Runs))
}

func (s *State) freeTotals(r format.Region) format.FreeTotals {
	return format.FreeTotals{Blocks: s.Free[r].Blocks(), Runs: uint64(s.Free[r].Len())}
}

func (f freeStore) key(t format.Table, start blockdev.BlockNo) format.TreeKey {
	return format.TreeKey{Table: t, Region: f.region, ID: uint64(start)}
}

func (f freeStore) Runs(end blockdev.BlockNo, limit int) []blockdev.Extent {
	// The key of a run is its first block, so one that starts before end may reach it.
	from := f.key(format.TableFree, max(end, 1)-1).Bytes()
	earlier, _, found, err := f.state.records.writer.Floor(from)
	if !f.state.records.failed(err) && found && bytes.HasPrefix(earlier, from[:setPrefix]) {
		from = earlier
	}
	return f.read(from, end, limit)
}

func (f freeStore) LongRuns(limit int) []blockdev.Extent {
	return f.read(f.key(format.TableLongFree, 0).Bytes(), 0, limit)
}

func (f freeStore) read(from []byte, end blockdev.BlockNo, limit int) (runs []blockdev.Extent) {
	records := f.state.records
	records.ascend(from, setPrefix, func(key, val []byte) bool {
		_, run, err := parseRun(key, val)
		if run.End() >= end {
			runs = append(runs, run)
		}
		return !records.failed(err) && len(runs) < limit
	})
	if records.err != nil {
		return nil
	}
	return runs
}

func (f freeStore) Update(e blockdev.Extent, present bool) {
	val := runValue(e, present)
	f.state.records.edit(f.key(format.TableFree, e.Start), val)
	if f.state.indexed && e.Count >= extent.LongRun {
		f.state.records.edit(f.key(format.TableLongFree, e.Start), val)
	}
}

func runValue(e blockdev.Extent, present bool) []byte {
	if present {
		return format.EncodeRun(e)
	}
	return nil
}

func parseRun(key, val []byte) (format.TreeKey, blockdev.Extent, error) {
	k, err := format.ParseTreeKey(key)
	if err != nil {
		return k, blockdev.Extent{}, err
	}
	run, err := format.ParseRun(k, val)
	return k, run, err
}
