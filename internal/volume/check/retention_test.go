package check_test

import (
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs/retention"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestNoRepairEndsRetention(t *testing.T) {
	f, ctx := newFixture(t, 0), t.Context()
	c := testvol.On(t, f.disk)
	control := retention.NewControl(c.Join().Inodes)
	until := must(control.EndAfter(ctx, time.Hour))
	must(control.Retain(ctx, f.inos["/a/b/three"], until))
	must(control.Hold(ctx, f.inos["/a/b/three"]))
	c.Stop()
	f.wantClean()
	old := c.Volume()
	old.Super.Features &^= format.FeatureRetention
	if sum, err := check.Run(ctx, old, check.Options{Repair: true}); sum.Problems != 1 || err == nil {
		t.Errorf("without the feature there are %d problems, and a repair gives %v", sum.Problems, err)
	}

	want := func(file string, entries uint64) func(*fixture, *testvol.Node) {
		return func(f *fixture, n *testvol.Node) {
			if got := must(lookup(f, n, file)).Retention; got != (format.Retention{Retained: true, Held: true, Until: until}) {
				f.Errorf("the file has %+v", got)
			}
			if got := must(lookup(f, n, "/a")).Retention; got != (format.Retention{Entries: entries}) {
				f.Errorf("the folder has %+v", got)
			}
			if clock := must(retention.StoredClock(ctx, n.Inodes)); !clock.Started() || clock.Time >= until {
				f.Errorf("the clock is %+v", clock)
			}
		}
	}
	set := func(path string, r format.Retention) func(*tamper) {
		return func(x *tamper) { x.change(path, func(in *format.Inode) { in.Retention = r }) }
	}
	same := want("/a/b/three", 1)
	runInjections(t, f, []injection{
		{name: "a count too low", want: "counts 0 entries", after: same, inject: set("/a", format.Retention{})},
		{name: "a count too high", want: "counts 4 entries", after: same, inject: set("/many", format.Retention{Entries: 4})},
		{name: "on a symlink", want: "do not fit a symlink", after: same, inject: set("/link", format.Retention{Held: true})},
		{name: "an older inode", want: "that the inode lacks", after: same, inject: set("/a/b/three", format.Retention{})},
		{name: "no clock", want: "clock is missing", after: same, inject: func(x *tamper) { x.drop(format.ItemClock.Key()) }},
		{name: "a bad clock", want: "malformed", after: same, inject: func(x *tamper) { x.put(format.ItemClock.Key(), []byte{0xff}) }},
		{name: "no name", want: "in no directory", after: want(f.found("/a/b/three", ""), 0), moved: map[string]string{"/a/b/three": f.found("/a/b/three", "")},
			inject: func(x *tamper) { x.drop(x.keys("/a/b/three")) }},
	})
}
