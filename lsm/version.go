package lsm

import (
	"bytes"
	"cmp"
	"iter"
	"slices"
	"sort"
)

// Version is the data at one moment. It is immutable.
type Version struct {
	runs   []run // newest first
	depth  int   // how many of them are in level 0
	totals [Levels]Totals
}

// A run is segments that do not overlap, in key order. They are in memory, or else are
// a level of an index.
type run struct {
	level    int
	segments []*Segment
	index    Index
}

// NewVersion arranges segments, given in any order. The keys and extents that
// they point to must not change afterwards.
func NewVersion(segments []Segment) *Version {
	segments = slices.Clone(segments)
	pointers := make([]*Segment, len(segments))
	for i := range segments {
		pointers[i] = &segments[i]
	}
	return NewIndexedVersion(pointers, nil, [Levels]Totals{})
}

// NewIndexedVersion returns a Version that reads some levels from an index as it needs
// them: those from 1 down whose totals are not zero. segments are all the others, in any
// order. The Version keeps that slice, and nothing in it may change afterwards.
func NewIndexedVersion(segments []*Segment, index Index, totals [Levels]Totals) *Version {
	slices.SortFunc(segments, func(a, b *Segment) int {
		if c := compareAge(a, b); c != 0 {
			return c
		}
		return bytes.Compare(a.First, b.First)
	})
	v, start := &Version{totals: totals, runs: make([]run, 0, min(len(segments), maxRuns)+lastLevel)}, 0
	for i, s := range segments {
		v.totals[s.Level].Add(s)
		if next := i + 1; next < len(segments) && compareAge(s, segments[next]) == 0 && less(s.Last, segments[next].First) {
			continue
		}
		v.runs = append(v.runs, run{level: s.Level, segments: segments[start : i+1 : i+1]})
		start = i + 1
		if s.Level == 0 {
			v.depth++
		}
	}
	for level := 1; level < Levels; level++ {
		if totals[level].Segments > 0 {
			v.runs = append(v.runs, run{level: level, index: index})
		}
	}
	slices.SortStableFunc(v.runs[v.depth:], func(a, b run) int { return a.level - b.level })
	return v
}

// compareAge sorts newer runs first.
func compareAge(a, b *Segment) int {
	if a.Level == 0 && b.Level == 0 {
		return cmp.Compare(b.Order, a.Order)
	}
	return cmp.Compare(a.Level, b.Level)
}

// Segments yields every segment but those of an index, newest run first.
func (v *Version) Segments() iter.Seq[Segment] {
	return func(yield func(Segment) bool) {
		for _, r := range v.runs {
			for _, s := range r.segments {
				if !yield(*s) {
					return
				}
			}
		}
	}
}

// Level0Depth returns how many level 0 segments a read of one key may have to consult.
// Segments that share an Order count once.
func (v *Version) Level0Depth() int { return v.depth }

// Totals sums up all segments, those of an index included.
func (v *Version) Totals() (all Totals) {
	for _, t := range v.totals {
		all.Segments += t.Segments
		all.Blocks += t.Blocks
		all.Items += t.Items
		all.Tombstones += t.Tombstones
		all.DamagedRanges += t.DamagedRanges
		all.Purgeable += t.Purgeable
	}
	return all
}

// below returns the runs of the levels deeper than n.
func (v *Version) below(n int) []run {
	runs := v.runs[v.depth:]
	for len(runs) > 0 && runs[0].level <= n {
		runs = runs[1:]
	}
	return runs
}

// level returns the run of level n, which is 1 or more. It may be empty.
func (v *Version) level(n int) run {
	if runs := v.below(n - 1); len(runs) > 0 && runs[0].level == n {
		return runs[0]
	}
	return run{level: n}
}

// seek returns the first segment that ends at or above key, or nil.
func (r run) seek(key []byte) (*Segment, error) {
	if r.index != nil {
		return r.index.Seek(List{Level: r.level}, key)
	}
	if rest := r.from(key); len(rest) > 0 {
		return rest[0], nil
	}
	return nil, nil
}

// seekPurgeable is seek among the purgeable segments.
func (r run) seekPurgeable(key []byte) (*Segment, error) {
	if r.index != nil {
		return r.index.Seek(List{Level: r.level, Purgeable: true}, key)
	}
	for _, s := range r.from(key) {
		if s.Purgeable() {
			return s, nil
		}
	}
	return nil, nil
}

// from returns those of the segments in memory that end at or above key.
func (r run) from(key []byte) []*Segment {
	return r.segments[sort.Search(len(r.segments), func(i int) bool { return !less(r.segments[i].Last, key) }):]
}

// span returns the smallest range that covers segments, of which there is at least one.
func span(segments []*Segment) keyRange {
	keys := segments[0].keys()
	for _, s := range segments[1:] {
		keys = keys.cover(s.keys())
	}
	return keys
}

// segmentsOf lists the segments of runs that are in memory.
func segmentsOf(runs []run) (segments []*Segment) {
	for _, r := range runs {
		segments = append(segments, r.segments...)
	}
	return segments
}
