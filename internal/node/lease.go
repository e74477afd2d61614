package node

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A lease is the time for which the node is sure to be a member, and to hold its locks.
//
// The leader expels a silent member only after that time has passed. A node that has
// been paused or cut off learns nothing of this, so it must stop by its own clock. It
// checks the lease before each write to the device, and after each operation.
//
// A write that has passed the check can still be held up below the node, for any
// time. No lease can prevent such a late write; see package intent.
type lease struct {
	life *lifetime
	end  atomic.Int64 // by readClock
	// ahead is how far that clock was ahead of life.now when last read, or a little more.
	ahead atomic.Int64
	// writes is held for reading across each write to the device.
	writes sync.RWMutex
}

// readClock reads a clock that goes on while the host is suspended. Go's own stops, and by
// that a node would wake with a lease that had long ended for everyone else. The reading takes
// a system call, so only pings and writes to the device do it, and all else goes by the last one.
func (l *lease) readClock() int64 {
	// Go's clock is read first, so that a delay between the two can only shorten the lease.
	before := l.life.now()
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // fails only before Linux 2.6.39
	l.ahead.Store(now.Nano() - before)
	return now.Nano()
}

// renew counts the lease from when the node sent the ping that has now been answered. The
// leader counts from when it got that ping, so however slow either message was, the lease ends here first.
func (l *lease) renew(sentAt int64) { l.end.Store(sentAt + int64(leaderpb.Lease)) }

// left returns how long the lease still lasts; not above 0 if it has run out.
func (l *lease) left() time.Duration {
	return time.Duration(l.end.Load() - l.life.now() - l.ahead.Load())
}

// await returns once the node is sure that it is still a member.
func (l *lease) await(ctx context.Context) error {
	for l.left() <= 0 {
		if err := l.life.sleep(ctx, retryPause); err != nil {
			return err
		}
	}
	if l.life.ctx.Err() != nil {
		return context.Cause(l.life.ctx)
	}
	return nil
}

// awaitWrites returns once the writes to the device that have begun are over.
func (l *lease) awaitWrites() {
	l.writes.Lock()
	defer l.writes.Unlock()
}

// A leasedDevice takes writes only while the lease lasts. Others wait for it to be renewed, or for the node to fail.
type leasedDevice struct {
	blockdev.Device
	lease *lease
}

func (d leasedDevice) WriteAt(p []byte, at blockdev.BlockNo) error {
	d.lease.writes.RLock()
	defer d.lease.writes.RUnlock()
	d.lease.readClock()
	if err := d.lease.await(context.Background()); err != nil {
		return err
	}
	return d.Device.WriteAt(p, at)
}

// expiredInterval is how often a node without a lease looks whether it has been expelled.
const expiredInterval = 500 * time.Millisecond

// leaseLoop acts whenever the lease runs out, and returns why the node must stop.
func (n *Node) leaseLoop() error {
	for {
		if err := n.life.sleep(n.life.ctx, n.lease.left()); err != nil {
			return err
		}
		if n.lease.left() <= 0 {
			if err := n.whileExpired(); err != nil {
				return err
			}
		}
	}
}

// whileExpired lasts until the node has a lease again, however long that takes: with
// etcd down nobody is expelled, and all will go on. A node that cannot reach the
// leader learns from the device if the others have gone on without it.
//
// Operations wait meanwhile, but the kernel answers from its caches without asking the
// node, while other nodes may already have its locks. So the owner must drop those caches.
func (n *Node) whileExpired() error {
	for round := 0; n.lease.left() <= 0; round++ {
		// An operation that passed its check of the lease just in time may put its answer
		// into the kernel's caches after the first round. The second round removes it.
		if round < 2 {
			n.Revoker.leaseExpired()
		}
		if round == 2 {
			cause := cmp.Or(n.PathFailure(), n.Leader.Err(), errors.New("the leader does not answer"))
			n.opts.Log.Warn("the lease has run out; calls wait for a leader", slog.String("cause", cause.Error()))
		}
		// This read may hang, so it must not come before the caches have been dropped both times.
		if round > 0 && n.isExpelled() {
			return ErrExpelled
		}
		if err := n.life.sleep(n.life.ctx, expiredInterval); err != nil {
			return err
		}
	}
	return nil
}

// isExpelled reports whether the last commit on the device shows that this node is no
// longer a member. A read that fails, as when a newer commit has overtaken it, shows nothing.
func (n *Node) isExpelled() bool {
	commit, err := n.opts.Volume.LastCommit()
	if err != nil {
		return false
	}
	status, err := volume.MemberStatusOf(n.tree, &commit, n.ID())
	return err == nil && status != format.Active
}
