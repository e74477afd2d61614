package check_test

import (
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestProtection(t *testing.T) {
	f := newFixture(t, 0)
	c := testvol.On(t, f.disk)
	n := c.Join()
	f.inos["/pipe"] = must(n.Make(t.Context(), root, "pipe", fs.Spec{Mode: syscall.S_IFIFO})).Ino
	for _, path := range []string{"/a", "/one"} {
		ok(t, n.SetProtection(t.Context(), f.inos[path], fs.ProtectionChange{Flags: format.FlagImmutable, Privileged: true}))
	}
	c.Stop()
	f.wantClean()
	old := c.Volume()
	old.Super.Features &^= format.FeatureFileFlags
	if sum := must(check.Run(t.Context(), old, check.Options{})); sum.Problems != 2 {
		t.Errorf("without the feature, two flagged inodes are %d problems", sum.Problems)
	}
	wantFlags := func(path string, want format.InodeFlags) func(*fixture, *testvol.Node) {
		return func(f *fixture, n *testvol.Node) {
			if got := must(lookup(f, n, path)).Protection; got != want {
				f.Errorf("%s has the flags %d, want %d", path, got, want)
			}
		}
	}
	runInjections(t, f, []injection{
		{name: "on a FIFO", want: "fifo, but is flagged", after: wantFlags("/pipe", 0), inject: func(x *tamper) {
			x.change("/pipe", func(in *format.Inode) { in.Flags |= format.FlagAppend })
		}},
		{name: "no bar to a repair", want: "link count", after: wantFlags("/one", format.FlagImmutable), inject: func(x *tamper) {
			x.change("/one", func(in *format.Inode) { in.Nlink += 3 })
		}},
	})
}
