package node

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// standingInterval is how often a node without a lease looks whether it has been put out.
const standingInterval = 500 * time.Millisecond

// readLeaseClock reads a clock that goes on while the host is suspended; Go's own stops. That takes
// a system call, so only pings and writes to the device do it, and all else goes by the last reading.
func (n *Node) readLeaseClock() int64 {
	before := n.now()
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // fails only before Linux 2.6.39
	n.leaseAhead.Store(now.Nano() - before)
	return now.Nano()
}

// renew counts the lease from when the node asked, so that it ends here before the leader thinks so.
func (n *Node) renew(l *link, askedAt int64) {
	l.silent.Store(0)
	n.lease.Store(askedAt + int64(wire.Lease))
}

func (n *Node) leaseLeft() time.Duration {
	return time.Duration(n.lease.Load() - n.now() - n.leaseAhead.Load())
}

// awaitLease returns once the node is sure that it is still a member.
func (n *Node) awaitLease(ctx context.Context) error {
	for n.leaseLeft() <= 0 {
		if err := n.sleep(ctx, retryPause); err != nil {
			return err
		}
	}
	if n.ctx.Err() != nil {
		return context.Cause(n.ctx)
	}
	return nil
}

// leaseLoop acts whenever the lease runs out, and returns why the node must stop.
func (n *Node) leaseLoop() error {
	for {
		if err := n.sleep(n.ctx, n.leaseLeft()); err != nil {
			return err
		}
		if n.leaseLeft() <= 0 {
			if err := n.lapse(); err != nil {
				return err
			}
		}
	}
}

// lapse lasts until the node has a lease again, however long that takes: with
// etcd down nobody is put out, and all will go on. A node that cannot reach the
// leader learns from the device if the others have gone on without it.
func (n *Node) lapse() error {
	for round := 0; n.leaseLeft() <= 0; round++ {
		// The second time covers answers that were on their way at the first.
		if round < 2 && n.opts.OnLoss != nil {
			go n.opts.OnLoss(&Loss{Lapse: true})
		}
		if round == 2 {
			n.opts.Log.Warn("the lease has run out; calls wait for a leader", slog.String("cause", n.lapseCause().Error()))
		}
		// This read may hang, so it must not come before the caches have been dropped both times.
		if round > 0 && n.isPutOut() {
			return ErrExpelled
		}
		if err := n.sleep(n.ctx, standingInterval); err != nil {
			return err
		}
	}
	return nil
}

// lapseCause says why the lease is not being renewed.
func (n *Node) lapseCause() error {
	return cmp.Or(n.PathFailure(), n.Unled(), errors.New("the leader does not answer"))
}

// isPutOut reports whether the last commit shows that this node is no longer a
// member. A read that a newer commit has overtaken shows nothing.
func (n *Node) isPutOut() bool {
	commit, err := n.opts.Volume.LastCommit()
	if err != nil {
		return false
	}
	standing, err := volume.StandingOf(n.tree, &commit, n.ID())
	return err == nil && standing != format.Active
}

// leased is a device that takes writes only while the node's lease lasts.
type leased struct {
	blockdev.Device
	node *Node
}

func (d leased) WriteAt(p []byte, at blockdev.BlockNo) error {
	d.node.writes.RLock()
	defer d.node.writes.RUnlock()
	d.node.readLeaseClock()
	if err := d.node.awaitLease(context.Background()); err != nil {
		return err
	}
	return d.Device.WriteAt(p, at)
}

// writeGate is held for reading across each write to the device.
type writeGate struct{ sync.RWMutex }

// drain returns once the writes that have begun are over.
func (g *writeGate) drain() {
	g.Lock()
	defer g.Unlock()
}
