package format

import "github.com/scout-archive/scout/lsm"

// LevelKey returns the key, in TableLevel or TablePurgeable, of the segment that ends at last.
func LevelKey(list lsm.List, last []byte) []byte {
	table := TableLevel
	if list.Purgeable {
		table = TablePurgeable
	}
	return append(append(make([]byte, 0, 2+len(last)), byte(table), byte(list.Level)), last...)
}

// FreeTotalsKey names the FreeTotals of a region.
func FreeTotalsKey(r Region) TreeKey { return TreeKey{Table: TableTotals, Region: r} }

// LevelTotalsKey names the totals of a level from 1 down.
func LevelTotalsKey(level int) TreeKey { return TreeKey{Table: TableTotals, ID: uint64(level)} }

// FreeTotals sums up a region's records in TableFree.
type FreeTotals struct{ Blocks, Runs uint64 }

// Encode returns the record's value.
func (t FreeTotals) Encode() []byte { return encoder(nil).uint(t.Blocks).uint(t.Runs) }

// ParseFreeTotals is the inverse of Encode.
func ParseFreeTotals(p []byte) (FreeTotals, error) {
	d := decoder{rest: p}
	t := FreeTotals{Blocks: d.uint(), Runs: d.uint()}
	return t, d.done("totals of free space")
}

// EncodeLevelTotals returns the value of a level's record in TableTotals.
func EncodeLevelTotals(t lsm.Totals) []byte {
	return encoder(nil).uint(t.Segments).uint(t.Purgeable).uint(t.Blocks).uint(t.Items).uint(t.Tombstones).uint(t.DamagedRanges)
}

// ParseLevelTotals is the inverse of EncodeLevelTotals.
func ParseLevelTotals(p []byte) (lsm.Totals, error) {
	d := decoder{rest: p}
	t := lsm.Totals{Segments: d.uint(), Purgeable: d.uint(), Blocks: d.uint(), Items: d.uint(), Tombstones: d.uint(), DamagedRanges: d.uint()}
	return t, d.done("totals of a level")
}
