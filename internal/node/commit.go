package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

const (
	commitInterval = time.Second
	// From slowDepth level 0 segments on, each commit is held back a little
	// longer. At stopDepth it waits for as long as a compaction is running.
	slowDepth = 16
	stopDepth = 40
	// gatherPatience is the longest that a commit waits for more callers.
	gatherPatience = time.Millisecond
)

// Sync returns once all operations that have finished on this node are durable.
func (n *Node) Sync(ctx context.Context) error { return n.sync(ctx, false) }

func (n *Node) sync(ctx context.Context, urgent bool) error {
	n.mu.Lock()
	t := n.frozen
	if !n.open.empty() {
		t = n.open
		t.syncers, t.urgent = t.syncers+1, t.urgent || urgent
		n.kick()
	}
	n.mu.Unlock()
	if t == nil {
		return n.awaitLease(ctx)
	}
	return n.wait(ctx, t.done)
}

func (n *Node) kick() {
	select {
	case n.commitNow <- struct{}{}:
	default:
	}
}

func (n *Node) commitLoop() error {
	ticker := time.NewTicker(commitInterval)
	defer ticker.Stop()
	for ticks := 0; ; {
		select {
		case <-n.commitNow:
			n.gather()
		case <-ticker.C:
			ticks++
			if ticks%4 == 0 {
				n.ageLocks()
			}
		case <-n.ctx.Done():
			return nil
		}
		if err := n.commitOpen(); err != nil {
			return fmt.Errorf("commit: %w", err)
		}
	}
}

// A crowd is what the commit loop knows of callers that sync again and again.
type crowd struct {
	// size is how many the last commit released, or kept waiting.
	size int
	// doubt is how many commits go ahead without them, after a wait in vain.
	doubt int
}

// gather waits a moment for those that the last commit released. Two that sync
// in a loop would otherwise fall into step, and get one commit each in turn.
func (n *Node) gather() {
	n.crowd.doubt = max(n.crowd.doubt-1, 0)
	if n.crowd.size < 2 || n.crowd.doubt > 0 {
		return
	}
	timer := time.NewTimer(gatherPatience)
	defer timer.Stop()
	for {
		n.mu.Lock()
		t := n.open
		ready := t.syncers == 0 || t.syncers >= n.crowd.size || t.urgent
		n.mu.Unlock()
		if ready {
			return
		}
		select {
		case <-n.commitNow:
		case <-timer.C:
			n.crowd.doubt = 16
			return
		}
	}
}

// commitOpen commits the open transaction while the next one fills.
func (n *Node) commitOpen() error {
	if err := n.throttle(); err != nil {
		return err
	}
	n.mu.Lock()
	t := n.open
	if t.empty() {
		n.mu.Unlock()
		return nil
	}
	n.open, n.frozen = t.successor(), t
	writes := t.appendShares(t.writes(&n.draft), n.ID())
	select {
	case <-n.commitNow: // meant for t
	default:
	}
	n.mu.Unlock()

	began := n.now()
	if err := n.commit(t, append(writes, t.index...)); err != nil {
		return err
	}
	n.Counters().Commits.Observe(time.Duration(n.now() - began))
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cache.settle(t)
	n.frozen, n.crowd.size = nil, t.syncers+n.open.syncers
	if t.urgent {
		n.crowd.size = 0
	}
	close(t.done)
	return nil
}

// commit is the order that makes a transaction durable.
func (n *Node) commit(t *txn, writes []write) error {
	n.data.Start()
	segments, err := n.writeSegments(n.draft.encode(writes))
	if err != nil {
		return err
	}
	wroteData, err := n.data.Drain()
	if err != nil {
		return err
	}
	if wroteData && n.opts.Volume.Split() {
		if err := n.opts.Volume.Data.Flush(); err != nil {
			return err
		}
	}
	if err := n.meta.Flush(); err != nil {
		return err
	}
	return n.request(n.describe(t, segments))
}

// writeSegments writes one segment, or several if free space is in small pieces.
func (n *Node) writeSegments(items []lsm.Item) ([]lsm.Segment, error) {
	if len(items) == 0 {
		return nil, nil
	}
	seg, err := n.store.Write(items, metaSpace{node: n, patience: commitPatience})
	if !errors.Is(err, errFragmented) || len(items) == 1 {
		return []lsm.Segment{seg}, err
	}
	first, err := n.writeSegments(items[:len(items)/2])
	if err != nil {
		return nil, err
	}
	second, err := n.writeSegments(items[len(items)/2:])
	return append(first, second...), err
}

func (n *Node) describe(t *txn, segments []lsm.Segment) *wire.CommitRequest {
	req := &wire.CommitRequest{Segments: records(segments), LastSeq: uint64(t.lastSeq), Freed: t.freed}
	for e := range t.used.All() {
		req.Used = append(req.Used, wire.FromExtent(e))
	}
	if n.pools.available(format.Meta) < metaRefill/4 {
		req.Pools = []*wire.PoolRequest{{Want: metaRefill}}
	}
	return req
}

func records(segments []lsm.Segment) [][]byte {
	out := make([][]byte, len(segments))
	for i, seg := range segments {
		out[i] = seg.Append(nil)
	}
	return out
}

// throttle keeps writers from outrunning compaction.
func (n *Node) throttle() error {
	if r := n.root.Load(); r == nil || r.GetDepth() <= slowDepth {
		return nil
	}
	for {
		r, err := n.fetchRoot(n.ctx)
		if err != nil || r.GetDepth() <= slowDepth {
			return err
		}
		excess := time.Duration(min(r.GetDepth(), stopDepth) - slowDepth)
		if err := n.sleep(n.ctx, excess*excess*20*time.Microsecond); err != nil {
			return err
		}
		if r.GetDepth() < stopDepth || !r.GetSqueezing() {
			return nil
		}
	}
}
