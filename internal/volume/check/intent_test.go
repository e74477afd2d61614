package check_test

import (
	"strings"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestItemsThatNameANodeWhichNeverJoined(t *testing.T) {
	runInjections(t, newFixture(t, 0), []injection{
		{name: "intent", want: "intent of node 999, which never joined", inject: func(x *tamper) {
			x.change("/one", func(in *format.Inode) { in.Intent = format.Intent{Member: 999, Generation: 1, End: 1} })
		}},
		{name: "extent", want: "exposed to node 999, which never joined", inject: func(x *tamper) {
			e := x.extent("/one")
			e.ExposedTo = 999
			x.putExtent("/one", e)
		}},
	})
}

func TestFileThatALostNodeMayStillWriteIsNoted(t *testing.T) {
	t.Parallel() // It waits out a lease.
	c, ctx := testvol.New(t, 16, 4), t.Context()
	lost := c.JoinLate()
	ino := must(lost.Make(ctx, format.RootIno, "f", fs.Spec{})).Ino
	for range 2 {
		must(lost.Write(ctx, ino, []byte("overwritten"), 0, fs.WriteOptions{}))
	}
	lost.LoseDuring(func() {})
	must(c.Join().Stat(ctx, ino))
	c.Stop()
	var found []check.Problem
	must(check.Run(ctx, c.Volume(), check.Options{AssumeIdle: true, Report: func(p check.Problem) {
		if p.Ino == ino {
			found = append(found, p)
		}
	}}))
	if len(found) != 1 || !found[0].Note || !strings.Contains(found[0].Fault, "lost node") {
		t.Errorf("the check says %v", found)
	}
}
