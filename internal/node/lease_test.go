package node

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/testkit/faulty"
)

func TestALeaseCountsFromWhenThePingWasSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := &lease{life: newLifetime()}
		time.Sleep(time.Hour)
		sentAt := l.readClock()
		time.Sleep(time.Second)
		l.renew(sentAt)
		if got := l.left(); got != leaderpb.Lease-time.Second {
			t.Errorf("a second after the ping, %v are left", got)
		}
	})
}

// A suspension shows as a lease that is valid by the last reading of the clock, and over by the next.
func TestAWriteAfterASuspensionWaitsForANewLease(t *testing.T) {
	for _, outcome := range []error{nil, ErrExpelled} {
		synctest.Test(t, func(t *testing.T) {
			l, disk := &lease{life: newLifetime()}, faulty.NewDisk(8)
			l.renew(l.readClock() - int64(time.Minute))
			l.ahead.Add(-int64(time.Minute))
			if l.left() != leaderpb.Lease {
				t.Fatalf("before the clock is read, %v are left", l.left())
			}
			result := make(chan error, 1)
			go func() { result <- leasedDevice{disk.Attach(), l}.WriteAt(blockdev.Buffer(1), 1) }()
			time.Sleep(10 * retryPause)
			if disk.Ops() != 0 {
				t.Fatal("the write went ahead without a lease")
			}
			if outcome == nil {
				l.renew(l.readClock())
			} else {
				l.life.fail(outcome)
			}
			if err := <-result; !errors.Is(err, outcome) || (disk.Ops() == 1) != (outcome == nil) {
				t.Errorf("the write gives %v after %d operations, want %v", err, disk.Ops(), outcome)
			}
		})
	}
}

func TestAFailedNodeWritesNothingThoughItsLeaseLasts(t *testing.T) {
	l, disk := &lease{life: newLifetime()}, faulty.NewDisk(8)
	l.renew(l.readClock() + int64(time.Hour))
	l.life.fail(ErrClosed)
	err := leasedDevice{disk.Attach(), l}.WriteAt(blockdev.Buffer(1), 1)
	if !errors.Is(err, ErrClosed) || disk.Ops() != 0 {
		t.Errorf("the write gives %v after %d operations", err, disk.Ops())
	}
}
