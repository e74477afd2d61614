package volume

import (
	"bytes"
	"maps"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// The index of a tree is the records that follow from others, and spare a reader from
// reading those: the totals, the long free runs and the purgeable segments. A tree from
// before the feature indexed-tree has none. It also keeps every segment in TableSegment
// and every node in TreeSpace, and so is read whole when it is loaded.
//
// Everything in this file reads the whole tree.

// A census is what the index of a tree should be, and what it is.
type census struct {
	free         [format.Regions]format.FreeTotals
	levels       [lsm.Levels]lsm.Totals
	wanted, have map[string][]byte // the records of TableLongFree and TablePurgeable

	freeEnd [format.Regions]blockdev.BlockNo
}

func (s *State) takeCensus() *census {
	c := &census{wanted: map[string][]byte{}, have: map[string][]byte{}}
	s.records.ascend([]byte{byte(format.TableFree)}, 0, func(key, val []byte) bool { return !s.records.failed(c.count(key, val)) })
	return c
}

func (c *census) count(key, val []byte) error {
	switch format.Table(key[0]) {
	case format.TableFree:
		return c.countFree(key, val)
	case format.TableLevel:
		return c.countSegment(key, val)
	case format.TableLongFree, format.TablePurgeable:
		c.have[string(key)] = val
	case format.TableTree, format.TableGranted:
	default:
		return malformed(key)
	}
	return nil
}

func (c *census) countFree(key, val []byte) error {
	k, run, err := parseRun(key, val)
	if err != nil || k.Member != 0 || run.Start < c.freeEnd[k.Region] {
		return malformed(key)
	}
	c.freeEnd[k.Region] = run.End()
	c.free[k.Region].Blocks += run.Count
	c.free[k.Region].Runs++
	if run.Count >= extent.LongRun {
		k.Table = format.TableLongFree
		c.wanted[string(k.Bytes())] = val
	}
	return nil
}

func (c *census) countSegment(key, val []byte) error {
	seg, err := parseListed(key, val)
	if err != nil {
		return err
	}
	c.levels[seg.Level].Add(seg)
	if seg.Purgeable() {
		c.wanted[string(format.LevelKey(lsm.List{Level: seg.Level, Purgeable: true}, seg.Last))] = val
	}
	return nil
}

// Indexed reports whether the tree has an index.
func (s *State) Indexed() bool { return s.indexed }

// IndexAgrees reports whether the tree's index, if it has one, follows from its other records.
func (s *State) IndexAgrees() bool {
	c := s.takeCensus()
	if !s.indexed {
		return len(c.have) == 0 && c.levels == [lsm.Levels]lsm.Totals{}
	}
	for r := range format.Regions {
		if c.free[r] != s.freeTotals(r) {
			return false
		}
	}
	return c.levels == s.levels && maps.EqualFunc(c.wanted, c.have, bytes.Equal) && len(s.unlisted()) == 0
}

// BuildIndex gives the tree an index, or a right one in the place of a wrong one. The
// volume must have FeatureIndexedTree.
func (s *State) BuildIndex() {
	s.records.requireNodes()
	if !s.indexed {
		s.TreeSpace.RemoveAll(slices.Collect(s.NodesInTreeSpace().All()))
		s.indexed = true
	}
	for _, seg := range s.unlisted() {
		s.DeleteSegment(*seg)
		s.PutSegment(*seg)
	}
	c := s.takeCensus()
	for key := range c.have {
		if c.wanted[key] == nil {
			s.records.write([]byte(key), nil)
		}
	}
	for key, val := range c.wanted {
		s.records.write([]byte(key), val)
	}
	s.levels, s.version = c.levels, nil
	for level := 1; level < lsm.Levels; level++ {
		s.putLevelTotals(level)
	}
	for r := range format.Regions {
		s.openFree(r, c.free[r])
		s.records.edit(format.FreeTotalsKey(r), c.free[r].Encode())
	}
	s.storedFree = c.free
}

// unlisted returns the segments in TableSegment that an indexed tree has in TableLevel.
func (s *State) unlisted() []*lsm.Segment {
	return slices.DeleteFunc(slices.Collect(maps.Values(s.segments)), func(seg *lsm.Segment) bool { return seg.Level == 0 })
}

func (s *State) allNodes(root btree.Ref) (locations []btree.Location, err error) {
	err = s.records.reader.Walk(root, func(ref btree.Ref) error {
		locations = append(locations, btree.Location{At: ref.At, Copy: ref.Copy})
		return nil
	})
	return locations, err
}
