package check_test

import (
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestALossCallsForANewImageOfTheMetadata(t *testing.T) {
	f := newFixture(t, 150)
	seg, c, ctx := f.largestSegment(), testvol.On(f.T, f.disk), f.Context()
	n := c.Join()
	ok(f, n.StoreConfig(ctx, []byte(repoConfig)))
	id := must(n.Catalog.Objects.Begin(ctx, "r"))
	stored := format.MetadataBackup{Repo: "r", Current: format.BackupChain{First: id, Last: id}}
	ok(f, n.Catalog.Objects.AdvanceBackup(ctx, format.MetadataBackup{Repo: "r"}, stored, format.Object{ID: id, Placement: []byte("p"), Image: id}))
	c.Stop()
	f.ruin(seg, seg.Size/blockdev.PayloadSize/2)
	f.wantRepaired("[LOST]")
	f.use(func(n *testvol.Node) {
		if backups, _, err := n.Catalog.Objects.MetadataBackups(ctx); err != nil || !backups["r"].Current.Broken {
			t.Fatalf("%+v, %v", backups, err)
		}
	})
}
