package turns

import (
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/lock"
)

// contend has a node look a name up and then create it, again and again, with a pause
// between operations. Each grant comes with its revoke, and each operation finds the
// cache cold. It returns after how many grants the node first kept a turn, or 0.
func contend(pause time.Duration) int {
	var d Table
	key, now := lock.Key{Space: wire.SpaceInode, ID: 7}, int64(time.Hour)
	for grants := 1; grants <= 20; grants++ {
		mode := []lock.Mode{lock.Write, lock.Read}[grants%2]
		d.Wait(lock.Want{Key: key, Mode: mode}, now)
		now += int64(3 * time.Millisecond)
		d.Granted(key, now)
		d.Revoked(key, now)
		if !d.TryEnd(key, true, now) {
			return grants
		}
		now += 2 * BusyGap
		d.Used(key, mode == lock.Write, func() int64 { return now })
		now += int64(pause)
	}
	return 0
}

func TestABusyWriterGetsTurnsThoughItsOperationsAreSlow(t *testing.T) {
	if grants := contend(50 * time.Microsecond); grants == 0 || grants > 4 {
		t.Errorf("a busy node got its first turn at grant %d", grants)
	}
	if grants := contend(2 * time.Millisecond); grants != 0 {
		t.Errorf("a node that pauses got a turn at grant %d", grants)
	}
}
