// Package synthetic makes a volume look far larger than any that a test could fill. It gives
// the leader's tree any number of segment records and free extents.
//
// The records are real, and are read, searched and rewritten like any others. The blocks
// that they name do not exist. The segments therefore have the keys of inodes that no
// directory lists, so that nothing reads them, and such a volume does not pass a check.
package synthetic

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

const (
	// A segment stands for so many files, and has so many blocks, 50 of them parity.
	filesPerSegment = 1 << 15
	segmentBlocks   = 850
	segmentBytes    = 800 * blockdev.PayloadSize

	// firstIno is above all the numbers that a test will draw.
	firstIno = 1 << 50
	// Space that does not exist starts at these blocks, with a free run at every stride.
	metaStart, dataStart blockdev.BlockNo = 1 << 40, 1 << 44
	stride                                = 1024
)

// A Size says what to add to a volume. Half of the free extents are in each region.
type Size struct {
	Segments, FreeExtents uint64
	// LongestFree is the most blocks in a free extent: 64 by default, and below 128.
	LongestFree uint64
}

// TreeBlocks is more than the metadata blocks that Inflate takes.
func (s Size) TreeBlocks() uint64 { return s.Segments/9 + s.FreeExtents/70 + 128 }

// UsedData returns a run of the data region that seems to be in a file, and touches no free
// run. There is one for each i below half of Size.FreeExtents.
func UsedData(i uint64) blockdev.Extent {
	return blockdev.Extent{Start: dataStart + blockdev.BlockNo(i*stride+stride/2), Count: 8}
}

func inodeKey(n uint64) []byte { return format.Ino(firstIno+n).Key(format.TypeInode, 0, 0).Bytes() }

// WithTombstones returns a segment's record with another count of tombstones.
func WithTombstones(seg lsm.Segment, tombstones uint64) lsm.Segment {
	const offset = 32
	record := seg.Append(nil)
	binary.LittleEndian.PutUint64(record[offset:], tombstones)
	seg, err := lsm.ParseSegment(record)
	if err != nil {
		panic(err)
	}
	return seg
}

type record struct{ key, val []byte }

// An inflation is one call of Inflate.
type inflation struct {
	Size
	state *volume.State
	// levels has the numbers of each level's segments, and stored what is not made on the fly.
	levels [lsm.Levels]progression
	stored []record

	builder *btree.Builder
	err     error
}

// A progression is count numbers, from first on and step apart.
type progression struct{ first, step, count uint64 }

// Inflate adds to a volume that has just been made. It loads the new tree in bulk.
func Inflate(v *volume.Volume, size Size) error {
	commit, err := v.LastCommit()
	if err != nil {
		return err
	}
	tree := btree.NewReader(v.Meta, v.ID, 64)
	state, err := volume.Load(tree, commit)
	if err != nil {
		return err
	}
	in := &inflation{Size: size, state: state}
	space := state.Free[format.Meta].Take(size.TreeBlocks(), 1, size.TreeBlocks())
	if len(space) != 1 || space[0].Count < size.TreeBlocks() {
		return errors.New("the metadata region is too small for the tree")
	}
	in.fillLevels()
	in.collect()

	next := btree.Location{At: space[0].Start, Copy: space[0].Start + blockdev.BlockNo(space[0].Count/2)}
	in.builder = btree.NewBuilder(tree, commit.Number, func() btree.Location {
		next.At++
		next.Copy++
		return next
	})
	in.build()
	commit.Root, err = in.builder.Finish()
	if err := cmp.Or(in.err, err); err != nil {
		return err
	}
	return finish(v, commit)
}

// finish changes the tree once in the usual way, so that its root is newer than the rest.
func finish(v *volume.Volume, commit format.Commit) error {
	state, err := volume.Load(btree.NewReader(v.Meta, v.ID, 64), commit)
	if err != nil {
		return err
	}
	space := state.Free[format.Meta].Take(128, 1, 128)[0]
	state.TreeSpace.Add(space)
	locations := make([]btree.Location, state.NodesToWrite())
	for i := range locations {
		at := space.Start + blockdev.BlockNo(i)
		locations[i] = btree.Location{At: at, Copy: at + blockdev.BlockNo(space.Count/2)}
	}
	state.Commit.Number++
	if _, err := state.WriteTree(locations); err != nil {
		return err
	}
	return cmp.Or(v.WriteCommit(0, 1, &state.Commit), v.Meta.Flush())
}

// fillLevels leaves level 1 to real items, and fills each further level nearly to its limit.
// All spread over the same keys.
func (in *inflation) fillLevels() {
	left, limit := in.Segments, uint64(40)
	for level := 2; level < lsm.Levels && left > 0; level++ {
		count := min(left, limit)
		if level == lsm.Levels-1 {
			count = left
		}
		in.levels[level] = progression{first: in.Segments - left, step: in.Segments / count, count: count}
		left -= count
		limit *= 10
	}
}

func (in *inflation) segment(level int, i uint64) lsm.Segment {
	number, place := in.levels[level].first+i, i*in.levels[level].step
	return lsm.Segment{
		ID: lsm.SegmentID(firstIno + number), Level: level, Size: segmentBytes, Items: 6 * filesPerSegment,
		First: inodeKey(place * filesPerSegment), Last: inodeKey((place+1)*filesPerSegment - 1),
		Extents: []blockdev.Extent{{Start: metaStart + blockdev.BlockNo(number*stride), Count: segmentBlocks}},
	}
}

// freeRun returns the i-th free run of a region, which ends just before a stride.
func (s Size) freeRun(r format.Region, i uint64) blockdev.Extent {
	count := 1 + i%cmp.Or(s.LongestFree, 64)
	start := [...]blockdev.BlockNo{format.Meta: metaStart, format.Data: dataStart}[r]
	return blockdev.Extent{Start: start + blockdev.BlockNo((i+1)*stride-count), Count: count}
}

func (in *inflation) store(k format.TreeKey, val []byte) {
	in.stored = append(in.stored, record{k.Bytes(), val})
}

func (in *inflation) storeRun(t format.Table, r format.Region, e blockdev.Extent) {
	in.store(format.TreeKey{Table: t, Region: r, ID: uint64(e.Start)}, format.EncodeRun(e))
}

// collect lists the records of the volume as it is, and the totals as they will be.
func (in *inflation) collect() {
	for _, seg := range in.state.Segments() {
		in.store(format.TreeKey{Table: format.TableSegment, ID: uint64(seg.ID)}, seg.Append(nil))
	}
	runs := in.FreeExtents / 2
	in.state.Region[format.Meta].Add(blockdev.Extent{Start: metaStart, Count: max(in.Segments, runs) * stride})
	in.state.Region[format.Data].Add(blockdev.Extent{Start: dataStart, Count: runs * stride})
	for r := range format.Regions {
		for e := range in.state.Region[r].All() {
			in.storeRun(format.TableRegion, r, e)
		}
		for e := range in.state.Free[r].All() { // one long run
			in.storeRun(format.TableFree, r, e)
			in.storeRun(format.TableLongFree, r, e)
		}
		totals := format.FreeTotals{Blocks: in.state.Free[r].Blocks(), Runs: uint64(in.state.Free[r].Len()) + runs}
		for i := range runs {
			totals.Blocks += in.freeRun(r, i).Count
		}
		in.store(format.FreeTotalsKey(r), totals.Encode())
	}
	for level, p := range in.levels {
		if p.count > 0 {
			totals := lsm.Totals{Segments: p.count, Blocks: p.count * segmentBlocks, Items: p.count * 6 * filesPerSegment}
			in.store(format.LevelTotalsKey(level), format.EncodeLevelTotals(totals))
		}
	}
	slices.SortFunc(in.stored, func(a, b record) int { return bytes.Compare(a.key, b.key) })
}

func (in *inflation) build() {
	for r := range format.Regions {
		for i := range in.FreeExtents / 2 {
			e := in.freeRun(r, i)
			in.add(format.TreeKey{Table: format.TableFree, Region: r, ID: uint64(e.Start)}.Bytes(), format.EncodeRun(e))
		}
	}
	var val []byte
	for level, p := range in.levels {
		for i := range p.count {
			seg := in.segment(level, i)
			val = seg.Append(val[:0])
			in.add(format.LevelKey(lsm.List{Level: level}, seg.Last), val)
		}
	}
	in.addStoredBelow([]byte{0xff})
}

func (in *inflation) add(key, val []byte) {
	in.addStoredBelow(key)
	in.err = cmp.Or(in.err, in.builder.Add(key, val))
}

func (in *inflation) addStoredBelow(key []byte) {
	for ; len(in.stored) > 0 && bytes.Compare(in.stored[0].key, key) < 0; in.stored = in.stored[1:] {
		in.err = cmp.Or(in.err, in.builder.Add(in.stored[0].key, in.stored[0].val))
	}
}
