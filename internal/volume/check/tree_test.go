package check_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// scatter gives the tree several leaves, by granting a member every other block of some free space.
func (x *tamper) scatter() {
	free := &x.State.Free[format.Data]
	start := slices.Collect(free.All())[free.Len()-1].End() - 2000
	m := &volume.Member{ID: x.Commit.NextMember, Member: format.Member{Status: format.Gone}}
	x.Commit.NextMember++
	x.PutMember(m)
	for i := range blockdev.BlockNo(500) {
		e := blockdev.Extent{Start: start + 2*i, Count: 1}
		free.Remove(e)
		m.Granted[format.Data].Add(e)
	}
}

func TestAnOldLayoutIsRepairedAsItIs(t *testing.T) {
	stillOld := func(f *fixture, _ *testvol.Node) {
		if f.state().Indexed() {
			f.Error("the repair has changed the layout")
		}
	}
	runInjections(t, newFixtureWithout(t, 0, format.AllFeatures), []injection{
		{name: "node outside tree space", want: "outside tree space", after: stillOld, inject: func(x *tamper) {
			x.TreeSpace.RemoveAll(slices.Collect(x.TreeSpace.All()))
		}},
		{name: "free segment", want: "both segment 1 and free space", inject: func(x *tamper) { x.State.Free[format.Meta].AddAll(x.firstSegment().Extents) }},
		{name: "levels", want: "overlap in level 7", inject: func(x *tamper) {
			for range 2 {
				x.change("/one", func(*format.Inode) {})
				seg := x.flush()
				x.DeleteSegment(seg)
				seg.Level = 7
				x.PutSegment(seg)
			}
		}},
	})
}

func TestAnIndexNeedsItsFeature(t *testing.T) {
	f := newFixtureWithout(t, 0, format.AllFeatures)
	f.tamper(func(x *tamper) { x.BuildIndex() })
	if sum, report := f.run(false); sum.Problems != 1 || !strings.Contains(report, "lacks the feature indexed-tree") {
		t.Errorf("%+v\n%s", sum, report)
	}
}

// rewriteTree changes the tree's records directly, in the first blocks that are set aside and unused.
func (f *fixture) rewriteTree(change func(*btree.Writer)) {
	var spare blockdev.Extent
	f.tamper(func(x *tamper) { spare = x.spare })
	v, commit := f.volume(), f.state().Commit
	w := btree.NewWriter(btree.NewReader(v.Meta, v.ID, 64), commit.Root)
	change(w)
	locations := make([]btree.Location, w.Dirty())
	for i := range locations {
		at := spare.End() - blockdev.BlockNo(2*i+2)
		locations[i] = btree.Location{At: at, Copy: at + 1}
	}
	var err error
	commit.Root, _, err = w.Flush(commit.Number, locations) // under the same version, as if the last commit had done it
	ok(f, err)
	ok(f, v.WriteCommit(0, 0, &commit))
	ok(f, v.Meta.Flush())
}

func TestAWrongIndexIsBuiltAgain(t *testing.T) {
	base := newFixture(t, 0)
	base.tamper(func(x *tamper) {
		seg := x.firstSegment()
		x.DeleteSegment(seg)
		seg.Level = 5
		x.PutSegment(seg)
	})
	s := base.state()
	free := slices.Collect(s.Free[format.Data].All())
	long := format.TreeKey{Table: format.TableLongFree, Region: format.Data, ID: uint64(free[len(free)-1].Start)}
	inUse := format.TreeKey{Table: format.TableLongFree, Region: format.Meta, ID: format.HeaderBlocks}
	for name, change := range map[string]func(*btree.Writer) error{
		"free totals":      func(w *btree.Writer) error { return w.Put(format.FreeTotalsKey(format.Data).Bytes(), []byte{1, 1}) },
		"level totals":     func(w *btree.Writer) error { return w.Delete(format.LevelTotalsKey(5).Bytes()) },
		"missing long run": func(w *btree.Writer) error { return w.Delete(long.Bytes()) },
		"long run in use": func(w *btree.Writer) error {
			return w.Put(inUse.Bytes(), format.EncodeRun(blockdev.Extent{Count: 300}))
		},
		"purgeable segment": func(w *btree.Writer) error {
			return w.Put(format.LevelKey(lsm.List{Level: 5, Purgeable: true}, []byte{1}), []byte{1})
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := base.clone(t)
			f.rewriteTree(func(w *btree.Writer) { ok(t, change(w)) })
			f.wantRepaired("index in the leader's tree")
			f.use(func(n *testvol.Node) { f.wantFiles(n, nil) })
		})
	}
}

// A leader would write over such a node.
func TestALiveNodeListedAsUnused(t *testing.T) {
	f := newFixture(t, 0)
	f.tamper((*tamper).scatter)
	f.tamper(func(*tamper) {})
	f.tamper(func(x *tamper) {
		v := f.volume()
		ok(t, btree.NewReader(v.Meta, v.ID, 64).Walk(x.Commit.Root, func(ref btree.Ref) error {
			x.TreeSpace.Add(blockdev.Extent{Start: ref.Copy, Count: 1})
			return nil
		}))
	})
	f.wantRepaired("listed as unused tree space")
	f.use(func(n *testvol.Node) { f.wantFiles(n, nil) })
}
