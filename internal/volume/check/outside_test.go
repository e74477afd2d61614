package check_test

import (
	"testing"

	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// vouchForOne has an outside agent release /one. It returns a test that such an agent can still stage it.
func (f *fixture) vouchForOne() (stillHeld func(*fixture, *testvol.Node)) {
	c := testvol.On(f.T, f.disk)
	n := c.Join()
	ok(f, n.Catalog.Residency.ReleaseOutside(f.Context(), f.inos["/one"], must(lookup(f, n, "/one")).DataVersion))
	c.Stop()
	one := f.files["/one"]
	f.files = nil
	return func(f *fixture, n *testvol.Node) {
		a := must(lookup(f, n, "/one"))
		if !a.HeldOutside || a.OfflineBytes != a.Size {
			f.Fatalf("it has %+v", a)
		}
		ok(f, n.Catalog.Residency.Stage(f.Context(), a.Ino, a.DataVersion, one, 0))
		wantContents("/one", one)(f, n)
	}
}

func TestAFileHeldOutside(t *testing.T) {
	f := newFixture(t, 0)
	stillHeld := f.vouchForOne()
	if sum := f.wantClean(); sum.Outside != 1 {
		t.Errorf("it counts %d files held outside", sum.Outside)
	}
	runInjections(t, f, []injection{
		{name: "lost extent", want: "contents is missing", after: stillHeld, inject: func(x *tamper) { x.drop(x.extent("/one").Key(x.inos["/one"])) }},
		{name: "another version", want: "no whole copy of version", inject: func(x *tamper) { x.change("/one", func(in *format.Inode) { in.OutsideVersion-- }) }},
		{name: "lost inode", want: "inode is missing", inject: func(x *tamper) { x.drop(x.key("/one", format.TypeInode)) }, after: func(f *fixture, n *testvol.Node) {
			must(lookup(f, n, f.found("/one", "-one.damaged")))
		}},
	})
}

func TestARepairFallsBackOnTheOutsideCopy(t *testing.T) {
	f := newFixture(t, 0)
	id := f.archive()
	stillHeld := f.vouchForOne()
	runInjections(t, f, []injection{
		{name: "no object", want: "not in the catalogue", after: stillHeld, inject: func(x *tamper) { x.drop(id.Key()) }},
	})
}
