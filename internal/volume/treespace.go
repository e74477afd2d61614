package volume

import (
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The tree cannot record exactly which blocks its nodes are in, since choosing them would
// change it again. So TreeSpace is one writing of the nodes behind. It has the blocks that
// are set aside and unused, and the nodes that were written last, which a reader tells
// by their version. The blocks of older nodes are in no table.

// BlocksOf returns the blocks of both copies of some nodes.
func BlocksOf(locations []btree.Location) []blockdev.Extent {
	blocks := make([]blockdev.Extent, 0, 2*len(locations))
	for _, l := range locations {
		blocks = append(blocks, blockdev.Extent{Start: l.At, Count: 1}, blockdev.Extent{Start: l.Copy, Count: 1})
	}
	return blocks
}

// NodesInTreeSpace returns the blocks of those nodes on the device that TreeSpace may
// include. The rest of TreeSpace is unused.
func (s *State) NodesInTreeSpace() (blocks *extent.Set) {
	find := s.records.reader.Newest
	if !s.indexed {
		find = s.allNodes
	}
	locations, err := find(s.records.root)
	s.records.failed(err)
	blocks = new(extent.Set)
	blocks.AddAll(BlocksOf(locations))
	return blocks
}

// TreeBlocks returns how many blocks the tree has, in use or set aside. They are those of
// the metadata region that nothing else has.
func (s *State) TreeBlocks() uint64 {
	others := s.Free[format.Meta].Blocks() + s.Version().Totals().Blocks
	for _, m := range s.Members {
		others += m.Granted[format.Meta].Blocks()
	}
	all := s.Region[format.Meta].Blocks()
	return all - min(all, others)
}

// NodesToWrite makes the next commit one that calls WriteTree, and returns how many locations
// that needs. After any further change it must be called again.
func (s *State) NodesToWrite() int {
	s.putFreeTotals()
	s.records.requireNodes()
	writer := s.records.writer
	if !s.indexed {
		return writer.Dirty()
	}
	if !s.writing {
		s.writing = true
		staying := s.NodesInTreeSpace()
		staying.RemoveAll(BlocksOf(writer.Replaced()))
		s.TreeSpace.RemoveAll(slices.Collect(staying.All()))
	}
	// Listing the nodes that are replaced may replace others, but each only once.
	for listed := 0; listed < len(writer.Replaced()); {
		replaced := writer.Replaced()[listed:]
		listed += len(replaced)
		s.TreeSpace.AddAll(BlocksOf(replaced))
	}
	return writer.Dirty()
}

// WriteTree writes the changed nodes to unused blocks of TreeSpace, and points s.Commit at
// the new root. s.Commit.Number must be higher than at any earlier writing. It returns the
// locations of the nodes that the new ones replace, which are in TreeSpace too.
func (s *State) WriteTree(locations []btree.Location) (replaced []btree.Location, err error) {
	replaced, err = s.records.flush(s.Commit.Number, locations)
	if err == nil {
		s.Commit.Root, s.Commit.Edits, s.writing = s.records.root, "", false
	}
	return replaced, err
}
