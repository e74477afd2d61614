package node

import (
	"context"
	"fmt"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/sys/parallel"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

const (
	commitInterval = time.Second
	// From slowDepth level 0 segments on, each commit is held back a little
	// longer. At stopDepth it waits for as long as a compaction is running.
	slowDepth = 16
	stopDepth = 40
	// commitSpaceTimeout is how long a commit waits for metadata space before the node gives up.
	commitSpaceTimeout = time.Minute
)

// A Committer makes the node's transactions durable, one at a time: on Sync, when one
// is full, and otherwise every second. A commit that fails ends the node, because
// later operations have already built on its changes.
type Committer struct {
	life         *lifetime
	lease        *lease
	leader       *Link
	roots        *roots
	items        *items
	locks        *Locks
	data         *datapath.Path
	meta         blockdev.Device
	store        *lsm.Store
	segmentSpace segmentSpace
	counters     *metrics.Counters
	wake         chan struct{}
	merge        func(*txn.Txn) (writes []txn.Write, unlock func(), err error)

	// Only the loop uses these.
	group   groupCommit
	encoder txn.Encoder
	writes  parallel.Pair
}

// Sync returns once all operations that have finished on this node are durable.
func (c *Committer) Sync(ctx context.Context) error { return c.sync(ctx, false) }

// sync is urgent if another node waits for it. The commit then waits for no other callers.
func (c *Committer) sync(ctx context.Context, urgent bool) error {
	c.items.mu.Lock()
	t := c.items.frozen
	if !c.items.open.Empty() {
		// Commits go in order, so this covers the frozen transaction too.
		t = c.items.open
		t.Syncers++
		t.Urgent = t.Urgent || urgent
		c.kick()
	}
	c.items.mu.Unlock()
	if t == nil {
		return c.lease.await(ctx)
	}
	return c.life.wait(ctx, t.Done)
}

// kick asks for a commit, and does not wait.
func (c *Committer) kick() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// loop commits until the node ends. Its ticker also ages the locks.
func (c *Committer) loop() error {
	ticker := time.NewTicker(commitInterval)
	defer ticker.Stop()
	for ticks := 0; ; {
		select {
		case <-c.wake:
			c.group.wait(c.wake, c.callers)
		case <-ticker.C:
			ticks++
			if ticks%4 == 0 {
				c.locks.age()
			}
		case <-c.life.ctx.Done():
			return nil
		}
		if err := c.commitOpen(); err != nil {
			return fmt.Errorf("commit: %w", err)
		}
	}
}

func (c *Committer) callers() (syncers int, urgent bool) {
	c.items.mu.Lock()
	defer c.items.mu.Unlock()
	return c.items.open.Syncers, c.items.open.Urgent
}

// commitOpen commits the open transaction while the next one fills.
func (c *Committer) commitOpen() error {
	if err := c.throttle(); err != nil {
		return err
	}
	t, writes := c.freeze()
	if t == nil {
		return nil
	}
	began := c.life.now()
	if err := (&commit{Committer: c, txn: t}).run(c.encoder.Encode(append(writes, t.Index...))); err != nil {
		return err
	}
	c.counters.Commits.Observe(time.Duration(c.life.now() - began))
	c.finish(t)
	return nil
}

// freeze replaces the open transaction with an empty one. It returns the old one, or nil if
// that is empty, and a copy of those of its writes that the next transaction could change.
func (c *Committer) freeze() (*txn.Txn, []txn.Write) {
	m := c.items
	m.mu.Lock()
	defer m.mu.Unlock()
	t := m.open
	if t.Empty() {
		return nil, nil
	}
	m.open, m.frozen = t.Successor(), t
	writes := t.CopyItems(&c.encoder, m.shares.ChangedLocked())
	writes = m.shares.FreezeLocked(writes, format.MemberID(c.leader.member.Load()))
	// Sync kicks under the mutex, so a kick of its that is pending was meant for t.
	select {
	case <-c.wake:
	default:
	}
	return t, writes
}

// finish releases those who wait for a transaction that is now durable. The reply to its
// request brought a root that has its items, so from here on the cache may evict them.
func (c *Committer) finish(t *txn.Txn) {
	m := c.items
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cache.Committed(t.Number, t.Items)
	m.frozen = nil
	c.group.committed(t.Syncers+m.open.Syncers, t.Urgent)
	close(t.Done)
}

// throttle keeps writers from outrunning compaction.
func (c *Committer) throttle() error {
	if r := c.roots.newest.Load(); r == nil || r.GetDepth() <= slowDepth {
		return nil
	}
	for {
		r, err := c.leader.fetchRoot(c.life.ctx)
		if err != nil || r.GetDepth() <= slowDepth {
			return err
		}
		excess := time.Duration(min(r.GetDepth(), stopDepth) - slowDepth)
		if err := c.life.sleep(c.life.ctx, excess*excess*20*time.Microsecond); err != nil {
			return err
		}
		if r.GetDepth() < stopDepth || !r.GetReclaiming() {
			return nil
		}
	}
}
