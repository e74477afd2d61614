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
	runs  []run // newest first
	depth int   // how many of them are in level 0
}

// A run is segments that do not overlap, in key order.
type run []*Segment

// NewVersion arranges segments, given in any order. The keys and extents that
// they point to must not change afterwards.
func NewVersion(segments []Segment) *Version {
	segments = slices.Clone(segments)
	sorted := make(run, len(segments))
	for i := range segments {
		sorted[i] = &segments[i]
	}
	slices.SortFunc(sorted, func(a, b *Segment) int {
		if c := compareAge(a, b); c != 0 {
			return c
		}
		return bytes.Compare(a.First, b.First)
	})

	v, start := &Version{}, 0
	for i, s := range sorted {
		if next := i + 1; next < len(sorted) && compareAge(s, sorted[next]) == 0 && less(s.Last, sorted[next].First) {
			continue
		}
		v.runs = append(v.runs, sorted[start:i+1:i+1])
		start = i + 1
		if s.Level == 0 {
			v.depth++
		}
	}
	return v
}

// compareAge sorts newer runs first.
func compareAge(a, b *Segment) int {
	if a.Level == 0 && b.Level == 0 {
		return cmp.Compare(b.Order, a.Order)
	}
	return cmp.Compare(a.Level, b.Level)
}

// Segments yields every segment, newest run first.
func (v *Version) Segments() iter.Seq[Segment] {
	return func(yield func(Segment) bool) {
		for _, r := range v.runs {
			for _, s := range r {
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

// level returns the run of level n, which is 1 or more.
func (v *Version) level(n int) run {
	for _, r := range v.runs[v.depth:] {
		if r[0].Level == n {
			return r
		}
	}
	return nil
}

// from drops the segments that end below key.
func (r run) from(key []byte) run {
	return r[sort.Search(len(r), func(i int) bool { return !less(r[i].Last, key) }):]
}

func (r run) overlapping(keys keyRange) run {
	r = r.from(keys.first)
	return r[:sort.Search(len(r), func(i int) bool { return less(keys.last, r[i].First) })]
}

// totals sums up some segments.
type totals struct{ blocks, items, tombstones uint64 }

func sumUp(segments []*Segment) (w totals) {
	for _, s := range segments {
		w.blocks += countBlocks(s.Extents)
		w.items += s.Items
		w.tombstones += s.tombstones
	}
	return w
}

// span returns the smallest range that covers segments, of which there is at least one.
func span(segments []*Segment) keyRange {
	keys := segments[0].keys()
	for _, s := range segments[1:] {
		keys = keys.cover(s.keys())
	}
	return keys
}
