package leader_test

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A leader that wakes from a freeze answers with its old root until it next
// reads the claims. Its successor may have reused the blocks under that root.
func TestReadOfReusedBlocksOutlastsADeposedLeader(t *testing.T) {
	c := newCluster(t)
	var frozen atomic.Bool
	stuck, thawed := make(chan struct{}), make(chan struct{})
	reached, thaw := sync.OnceFunc(func() { close(stuck) }), sync.OnceFunc(func() { close(thawed) })
	defer thaw()
	n := c.JoinWatched(func(op testvol.Op) error {
		if op.Kind == format.KindHeartbeat && frozen.Load() {
			reached()
			<-thawed
		}
		return nil
	})
	reads := 0
	err := n.Node.ReadCommitted(t.Context(), func(node.Snapshot) error {
		reads++
		if reads > 1 {
			return nil
		}
		frozen.Store(true)
		<-stuck
		must(t, startLeader(t, options(t, c.Disk.Attach())).Close())
		time.AfterFunc(100*time.Millisecond, thaw)
		return blockdev.ErrMismatch
	})
	if err != nil {
		t.Fatalf("reused blocks were taken for damage: %v", err)
	}
	finish(t, c)
}

func TestMismatchUnderTheLastCommitIsDamage(t *testing.T) {
	c := newCluster(t)
	err := c.Join().Node.ReadCommitted(t.Context(), func(node.Snapshot) error { return blockdev.ErrMismatch })
	if !errors.Is(err, blockdev.ErrMismatch) {
		t.Fatalf("got %v", err)
	}
	finish(t, c)
}
