package check_test

import (
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestWrongRecordsOfChecksumsAreRepaired(t *testing.T) {
	t.Parallel()
	sound := newFixture(t, 0)
	for want, inject := range map[string]func(*tamper){
		"it counts 3 bad and 0 unsettled blocks": func(x *tamper) { x.change("/one", func(in *format.Inode) { in.BadBlocks = 3 }) },
		"it counts 0 bad and 0 unsettled blocks": func(x *tamper) {
			e := x.extent("/one")
			e.Condition, e.Checksums = format.Unsettled, nil
			x.putExtent("/one", e)
		},
		"scrub of the device": func(x *tamper) { x.put(format.ItemDeviceScrub.Key(), []byte{9}) },
	} {
		f := sound.clone(t)
		f.tamper(inject)
		f.wantRepaired(want)
	}

	old := newFixtureWithout(t, 0, format.FeatureDataChecksums)
	old.tamper(func(x *tamper) {
		e := x.extent("/one")
		e.Checksums = make(format.Checksums, e.Count*format.ChecksumSize)
		x.putExtent("/one", e)
	})
	old.wantRepaired("it has checksums, but the volume lacks that feature")
	old.use(func(n *testvol.Node) { old.wantFiles(n, nil) })
}

func TestDataThatFailsItsChecksumsIsFoundAndMarked(t *testing.T) {
	t.Parallel()
	c, ctx := testvol.New(t, 16, 4), t.Context()
	n := c.Join()
	ino := must(n.Make(ctx, format.RootIno, "f", fs.Spec{})).Ino
	must(n.Write(ctx, ino, make([]byte, 3*blockdev.BlockSize), 0, fs.WriteOptions{}))
	ok(t, n.Node.Commits.Sync(ctx))
	ok(t, n.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		key := ino.Key(format.TypeExtent, 2, 0)
		value, _, err := snap.Get(key)
		c.Disk.Corrupt(must(format.ParseExtent(key, value)).At + 1)
		return err
	}))
	c.Stop()
	for _, o := range []check.Options{{}, {Data: true}, {Data: true, Repair: true}} {
		o.AssumeIdle = true
		if summary := must(check.Run(ctx, c.Volume(), o)); (summary.Problems == 1) != o.Data {
			t.Errorf("with %+v, the check gives %+v", o, summary)
		}
	}
	if summary := must(check.Run(ctx, c.Volume(), check.Options{AssumeIdle: true, Data: true})); summary.Problems != 0 || summary.Notes != 1 {
		t.Errorf("after the repair, the check gives %+v", summary)
	}
	n = c.Join()
	ok(t, n.Files.Device.HealKnown(ctx))
	if state := must(n.Files.Device.State(ctx)); state.DamagedFiles != 1 || state.BadBlocks != 1 {
		t.Errorf("a node has narrowed the marks to %+v", state)
	}
}
