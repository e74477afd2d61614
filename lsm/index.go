package lsm

// An Index holds the records of the levels from 1 down, for a manifest that is too large
// to keep in memory. Its owner keeps each [List] in key order, and the [Totals] of each level.
type Index interface {
	// Seek returns the first segment of a list whose Last is at or above key, or nil
	// if there is none. key may be empty, or one byte longer than any real key. The caller
	// does not change the segment.
	Seek(list List, key []byte) (*Segment, error)
}

// A List is the segments of one level, or only those of them that are purgeable.
type List struct {
	// Level is from 1 to 7.
	Level int
	// Purgeable leaves out the segments for which [Segment.Purgeable] is false.
	Purgeable bool
}

// Purgeable reports whether the segment has 64 or more tombstones, and they are at least
// half of its items. Such segments are listed apart, so that a [Planner] need not search
// for them. Owners store those lists, so the rule will not change.
func (s Segment) Purgeable() bool { return mostlyTombstones(s.tombstones, s.Items) }

func mostlyTombstones(tombstones, items uint64) bool {
	return tombstones >= 64 && 2*tombstones >= items
}

// Totals sums up some segments.
type Totals struct {
	// Segments counts them, and Purgeable those of them that are purgeable.
	Segments, Purgeable uint64
	// Blocks is the space that they take on the device.
	Blocks uint64
	// Items counts their items, and Tombstones those of the items that record deletions.
	Items, Tombstones uint64
	// DamagedRanges counts the key ranges that they record as lost.
	DamagedRanges uint64
}

// Add counts a segment in.
func (t *Totals) Add(s *Segment) { t.count(s, 1) }

// Remove counts a segment out.
func (t *Totals) Remove(s *Segment) { t.count(s, -1) }

func (t *Totals) count(s *Segment, times int) {
	n := uint64(times) // wraps round, as the sums then do
	t.Segments += n
	t.Blocks += n * countBlocks(s.Extents)
	t.Items += n * s.Items
	t.Tombstones += n * s.tombstones
	t.DamagedRanges += n * s.DamagedRanges
	if mostlyTombstones(s.tombstones, s.Items) {
		t.Purgeable += n
	}
}

func sumUp(segments ...*Segment) (t Totals) {
	for _, s := range segments {
		t.Add(s)
	}
	return t
}
