package leader_test

import (
	"sync/atomic"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Once a slot reads as released it may be taken, so no write to it may be left.
func TestSlotReadsAsReleasedOnlyAfterItsLastWrite(t *testing.T) {
	c := newCluster(t)
	var nonce uint64
	var closing atomic.Bool
	writes := 0
	o := options(t, testvol.Watch(c.Disk.Attach(), func(op testvol.Op) error {
		if closing.Load() && op.Kind == format.KindClaim {
			writes++
			if claimOf(t, c, nonce).Released {
				t.Errorf("the slot is free to be taken, with %v still to be written", op)
			}
		}
		return nil
	}))
	nonce = o.Nonce
	l := startLeader(t, o)
	closing.Store(true)
	must(t, l.Close())
	if writes != 2 || !claimOf(t, c, nonce).Released {
		t.Errorf("after %d writes the claim is %+v", writes, claimOf(t, c, nonce))
	}
}

// Such a member may have dropped an intent, or written without one.
func TestAllFilesAreSuspectWhileAMemberRecordsNoIntents(t *testing.T) {
	t.Parallel() // It waits out a lease.
	const blocks = 20
	c, ctx := newCluster(t), t.Context()
	lost := c.JoinLate()
	for _, name := range []string{"first", "second"} {
		_, err := put(ctx, lost.Node, name, make([]byte, blocks*blockdev.BlockSize))
		must(t, err)
	}
	lost.LoseDuring(func() {})
	o := options(t, c.Disk.Attach())
	o.Coordinator = c.Elections.Join()
	l, n := startLeader(t, o), c.Join()
	withheldOnRemoving := func(name string) uint64 {
		withheld := func() uint64 { return storedState(t, c).Members[lost.Node.Node.ID()].Granted[format.Data].Blocks() }
		before := withheld()
		must(t, n.Unlink(ctx, format.RootIno, name))
		must(t, n.Node.Commits.Sync(ctx))
		return withheld() - before
	}
	if got := withheldOnRemoving("first"); got != 0 {
		t.Errorf("%d blocks are withheld that no intent covered", got)
	}
	l.admit(t) // Its Hello is that of the earlier release.
	if got := withheldOnRemoving("second"); got != blocks {
		t.Errorf("%d blocks of %d are withheld", got, blocks)
	}
	must(t, n.Leave())
}
