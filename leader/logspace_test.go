package leader

import (
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// What a leader has claimed is not free, and deletions are refused once too little is.
func TestLookingForALogInVainClaimsNoMoreSpace(t *testing.T) {
	const metaBlocks = 4096
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dev := faulty.NewDisk(2 * metaBlocks).Attach()
	_, err := volume.Format(dev, volume.Layout{MetaBlocks: metaBlocks})
	must(err)
	v, err := volume.OnDevice(dev)
	must(err)
	o, err := offlineOptions(v)
	must(err)
	defer o.Coordinator.Close()
	c, err := claimant{Options: o}.takeOver(t.Context())
	must(err)
	free, tree := &c.state.Free[format.Meta], c.space.tree
	var holes []blockdev.Extent
	for at := blockdev.BlockNo(0); at < 2*metaBlocks; at += minLogBlocks {
		holes = append(holes, free.Within(blockdev.Extent{Start: at, Count: 1})...)
	}
	free.RemoveAll(holes)
	before := free.Blocks()
	for range 20 {
		must(tree.claimLog())
	}
	if claimed := before - free.Blocks(); tree.log.Count > 0 || claimed > format.MaxLogBlocks {
		t.Errorf("with no long run, the leader has claimed %d blocks, and its log is %v", claimed, tree.log)
	}
	free.AddAll(holes)
	must(tree.claimLog())
	if tree.log.Count != format.MaxLogBlocks {
		t.Errorf("with a long run, the log is %v", tree.log)
	}
}
