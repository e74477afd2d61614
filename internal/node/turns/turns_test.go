package turns

import (
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/lock"
)

// contend has a node look a name up and then create it, again and again, with a pause
// between operations. Each grant comes with its revoke, and each operation finds the
// cache cold. It returns after how many grants the node first kept a turn, or 0.
func contend(pause time.Duration) int {
	var d Table
	key, now := lock.Key{Space: leaderpb.SpaceInode, ID: 7}, int64(time.Hour)
	for grants := 1; grants <= 20; grants++ {
		mode := []lock.Mode{lock.Write, lock.Read}[grants%2]
		d.Wait(lock.Request{Key: key, Mode: mode}, now)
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

var hot = lock.Key{Space: leaderpb.SpaceInode, ID: 7}

// takeTurn has a node get a key that another wants at once, and use it without a pause.
// It returns for how long the node kept it.
func takeTurn(table *Table, mode lock.Mode, now *int64) time.Duration {
	table.Wait(lock.Request{Key: hot, Mode: mode}, *now)
	table.Granted(hot, *now)
	table.Revoked(hot, *now)
	began := *now
	for !table.TryEnd(hot, true, *now) {
		*now += int64(time.Millisecond)
	}
	table.Used(hot, mode == lock.Write, func() int64 { return *now })
	return time.Duration(*now - began)
}

func TestAWritersTurnsDoubleAndAReadersStayShort(t *testing.T) {
	for mode, turns := range map[lock.Mode][]time.Duration{lock.Write: {0, 0, 16, 32, 32}, lock.Read: {0, 0, 4, 4, 4}} {
		table, now := new(Table), int64(time.Hour)
		for i, want := range turns {
			if got := takeTurn(table, mode, &now); got != want*time.Millisecond {
				t.Errorf("turn %d in mode %v lasts %v, want %d ms", i+1, mode, got, want)
			}
		}
	}
}

func TestATurnEndsOnceTheKeyIsLeftAlone(t *testing.T) {
	table, now := new(Table), int64(time.Hour)
	for range 3 {
		takeTurn(table, lock.Write, &now)
	}
	table.Wait(lock.Request{Key: hot, Mode: lock.Write}, now)
	table.Granted(hot, now)
	table.Revoked(hot, now)
	table.AddFinishing(hot, 1, now)
	now += 2 * BusyGap
	if table.TryEnd(hot, false, now) {
		t.Error("the turn ends while a call is finishing")
	}
	table.AddFinishing(hot, -1, now)
	if table.TryEnd(hot, false, now+BusyGap-1) || !table.TryEnd(hot, false, now+BusyGap) {
		t.Error("the turn does not end just when the key has been idle for BusyGap")
	}
}
