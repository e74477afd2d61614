package upgrade_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/upgrade"
	"github.com/scout-archive/scout/lsm"
)

const files = 300

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func stateOf(t *testing.T, v *volume.Volume) *volume.State {
	t.Helper()
	commit, err := v.LastCommit()
	must(t, err)
	s, err := volume.Load(btree.NewReader(v.Meta, v.ID, 64), commit)
	must(t, err)
	return s
}

func cluster(t *testing.T, disk *faulty.Disk) *testvol.Cluster {
	c := testvol.On(t, disk)
	c.Options.Policy, c.Options.SegmentBytes = lsm.Policy{Level0Trigger: 2, BaseBytes: 32 << 10, Ratio: 2}, 4<<10
	return c
}

// addFiles makes files, and removes every other to leave the free space in pieces.
func addFiles(t *testing.T, n *testvol.Node, prefix string) {
	for i := range files {
		a, err := n.Make(t.Context(), format.RootIno, fmt.Sprint(prefix, i), fs.Spec{Mode: 0o644})
		must(t, err)
		_, err = n.Write(t.Context(), a.Ino, bytes.Repeat([]byte{1}, i+1), 0, fs.WriteOptions{})
		must(t, err)
		if i%30 == 0 {
			must(t, n.Node.Commits.Sync(t.Context()))
		}
	}
	for i := 0; i < files; i += 2 {
		must(t, n.Unlink(t.Context(), format.RootIno, fmt.Sprint(prefix, i)))
	}
	must(t, n.Node.Commits.Sync(t.Context()))
}

// oldVolume has several levels, and a tree of several nodes. Its one node is still running.
func oldVolume(t *testing.T) (*testvol.Cluster, *testvol.Node) {
	c := cluster(t, faulty.NewDisk(25<<8))
	_, err := volume.Format(c.Disk.Attach(), volume.Layout{MetaBlocks: 16 << 8, Without: format.AllFeatures})
	must(t, err)
	n := c.Join()
	addFiles(t, n, "old")
	testvol.Await(t, "compaction", func() bool {
		commit, err := c.Volume().LastCommit()
		must(t, err)
		s, err := volume.Load(btree.NewReader(c.Volume().Meta, c.Volume().ID, 64), commit)
		return err == nil && slices.ContainsFunc(s.Segments(), func(seg lsm.Segment) bool { return seg.Level > 1 })
	})
	return c, n
}

// use reads the old files and makes new ones.
func use(t *testing.T, disk *faulty.Disk) {
	c := cluster(t, disk)
	n := c.Join()
	for i := range files {
		if a, err := n.Lookup(t.Context(), format.RootIno, fmt.Sprint("old", i)); (err == nil) != (i%2 == 1) || err == nil && a.Size != uint64(i+1) {
			t.Fatalf("file %d has %d bytes: %v", i, a.Size, err)
		}
	}
	addFiles(t, n, "new")
	c.Stop()
	testcheck.Volume(t, c.Volume())
}

func TestAPowerCutAtEveryStepLosesNothing(t *testing.T) {
	c, _ := oldVolume(t)
	c.Stop()
	var images []*faulty.Disk
	var mu sync.Mutex // A commit's requests to the device may overlap.
	v, err := volume.OnDevice(testvol.Watch(c.Disk.Attach(), func(next testvol.Op) error {
		mu.Lock()
		defer mu.Unlock()
		for seed := range testvol.Scale(2) {
			if next.Verb != testvol.Read {
				images = append(images, c.Disk.Crash(uint64(len(images)+seed)))
			}
		}
		return nil
	}))
	must(t, err)
	if added, err := upgrade.Volume(t.Context(), v); err != nil || added != format.AllFeatures {
		t.Fatalf("turned on %q: %v", added, err)
	}
	seen := map[string]bool{}
	for _, image := range append(images, c.Disk.Crash(0)) {
		v := testvol.On(t, image).Volume()
		indexed := stateOf(t, v).Indexed()
		stage := fmt.Sprint("feature ", v.Super.Features.Has(format.FeatureIndexedTree), ", index ", indexed)
		testcheck.Volume(t, v)
		if !seen[stage] {
			seen[stage] = true
			use(t, image.Crash(0))
		}
		added, err := upgrade.Volume(t.Context(), v)
		if err != nil || added.Has(format.FeatureIndexedTree) == indexed || !stateOf(t, v).Indexed() {
			t.Fatalf("from %s, another upgrade turned on %q: %v", stage, added, err)
		}
		testcheck.Volume(t, v)
	}
	if len(seen) != 3 || seen["feature false, index true"] {
		t.Errorf("the cuts left %v", seen)
	}
}

// An earlier release refuses any table or key that it does not know.
func TestAnOldVolumeKeepsItsLayout(t *testing.T) {
	c, _ := oldVolume(t)
	c.Stop()
	v := c.Volume()
	commit := stateOf(t, v).Commit
	known := func(k format.TreeKey, err error) error {
		if k.Table < format.TableSegment || k.Table > format.TableGranted {
			t.Errorf("the tree has the key %+v", k)
		}
		return err
	}
	must(t, btree.NewReader(v.Meta, v.ID, 64).Scan(commit.Root, nil, nil, func(key, _ []byte) error { return known(format.ParseTreeKey(key)) }))
	must(t, commit.Edits.Each(func(e format.TreeEdit) { must(t, known(e.Key, nil)) }))
}

func TestTheMembersOfADeadClusterStayOnRecord(t *testing.T) {
	c, n := oldVolume(t)
	n.Crash()
	before := stateOf(t, c.Volume())
	_, err := upgrade.Volume(t.Context(), c.Volume())
	must(t, err)
	if after := stateOf(t, c.Volume()); after.Commit.Coordinator != before.Commit.Coordinator || len(after.Members) != 1 {
		t.Errorf("%d members are coordinated by %q", len(after.Members), after.Commit.Coordinator)
	}
	use(t, c.Disk)
}

func TestCheckTellsOfAnUnfinishedUpgrade(t *testing.T) {
	c, _ := oldVolume(t)
	c.Stop()
	_, err := c.Volume().Upgrade()
	must(t, err)
	var report strings.Builder
	sum, err := check.Run(t.Context(), c.Volume(), check.Options{Report: func(p check.Problem) { fmt.Fprintln(&report, p) }})
	if err != nil || sum.Problems > 0 || !strings.Contains(report.String(), "run scoutctl upgrade again") {
		t.Errorf("%+v, %v\n%s", sum, err, &report)
	}
}

func TestAVolumeGrowsBeforeAndAfter(t *testing.T) {
	c, n := oldVolume(t)
	grow := func(n *testvol.Node) {
		const added = 4 << 8
		before, err := c.Disk.Attach().Size()
		must(t, err)
		c.Disk.Grow(added)
		must(t, n.Node.Leader.Grow(t.Context()))
		must(t, n.Leave())
		s := stateOf(t, c.Volume())
		if !s.Free[format.Data].Contains(blockdev.Extent{Start: blockdev.BlockNo(before + added - 1), Count: 1}) {
			t.Error("the new end of the device is not free")
		}
		testcheck.Volume(t, c.Volume())
	}
	grow(n)
	_, err := upgrade.Volume(t.Context(), c.Volume())
	must(t, err)
	grow(c.Join())
}
