package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/scout-archive/scout/archive/internal/copier"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// A file with largeBytes of data has a work lease of its own.
	largeBytes = 8 << 20
	// The rest are leased in shards. A shard has runs of shardRun inodes, so that files
	// that were made together stay together.
	shards   = 16
	shardRun = 4096
	// An agent takes maxLargeAlone large files at once, or maxLargeShared to leave some for others.
	maxLargeAlone, maxLargeShared = 64, 3
	// etcdRetryDelay is how long an agent works without leases after one has failed.
	etcdRetryDelay = 5 * time.Second
)

func isLarge(c *backlog.InodeInfo) bool { return c.Attr.Blocks*blockdev.BlockSize >= largeBytes }

// A leaseKey names the tasks that one work lease covers: a large file, or a shard.
type leaseKey struct {
	large  bool
	number uint64
}

func leaseKeyOf(ino format.Ino, large bool) leaseKey {
	if large {
		return leaseKey{true, uint64(ino)}
	}
	return leaseKey{false, uint64(ino) / shardRun % shards}
}

func (key leaseKey) String() string {
	if key.large {
		return fmt.Sprint("archive/file/", key.number)
	}
	return fmt.Sprint("archive/lot/", key.number)
}

// tryLease returns nil if another agent has a lease. While etcd is away every lease is granted:
// agents may then repeat each other's work, but none stops archiving.
func (w *worker) tryLease(ctx context.Context, key leaseKey) (release func()) {
	failed := w.etcdFailed.Load()
	if failed != nil && time.Since(*failed) < etcdRetryDelay {
		return func() {}
	}
	take := w.takeLease
	if take == nil {
		take = (*cluster.View).AcquireWorkLease
	}
	release, err := take(w.cluster, ctx, key.String())
	switch {
	case err == nil || errors.Is(err, election.ErrWorkLeased):
		w.etcdFailed.Store(nil)
		return release
	case ctx.Err() != nil:
		return nil
	case failed == nil:
		w.log.Warn("cannot claim work in etcd; going on, though other agents may do the same work", slog.String("error", err.Error()))
	}
	w.etcdFailed.Store(new(time.Now()))
	return func() {}
}

// A leaseSet is the work leases that an agent takes for one round.
type leaseSet struct {
	*worker
	leases                map[leaseKey]func() // each one's release; nil if it is another agent's
	largeLeft, shardsLeft int
	// skipsLeft bounds the search for tasks behind those of others.
	skipsLeft int
	// full says that tasks were left for want of room.
	full bool
}

func (w *worker) newLeaseSet(agents int) *leaseSet {
	ls := &leaseSet{worker: w, leases: map[leaseKey]func(){}, largeLeft: maxLargeAlone, shardsLeft: shards}
	if agents > 1 {
		ls.largeLeft = maxLargeShared
		ls.shardsLeft = (shards + agents - 1) / agents
		ls.skipsLeft = 2 * pageSize * (agents - 1)
	}
	ls.skipsLeft += pageSize
	return ls
}

// choose takes a task if this agent has its lease, or can get it.
func (ls *leaseSet) choose(t *format.Task) (take, more bool) {
	key, left := leaseKeyOf(t.Ino, t.Large), &ls.shardsLeft
	if key.large {
		left = &ls.largeLeft
	}
	switch _, tried := ls.leases[key]; {
	case tried:
	case *left == 0:
		ls.full = true
	default:
		ls.leases[key] = ls.tryLease(ls.ctx, key)
		if ls.leases[key] != nil {
			*left--
		}
	}
	if take = ls.leases[key] != nil; !take {
		ls.skipsLeft--
	}
	return take, ls.skipsLeft > 0
}

func (ls *leaseSet) release() {
	for _, release := range ls.leases {
		if release != nil {
			release()
		}
	}
}

// leaseLargeFiles sets aside the jobs whose large files other agents are copying.
// Small files cost less to copy twice than to wait for.
func (w *worker) leaseLargeFiles(ctx context.Context, jobs []*copier.Job) (ours, theirs []*copier.Job, release func()) {
	ls := w.newLeaseSet(1)
	for _, j := range jobs {
		key := leaseKeyOf(j.File.Attr.Ino, true)
		if isLarge(j.File) {
			ls.leases[key] = w.tryLease(ctx, key)
			if ls.leases[key] == nil {
				theirs = append(theirs, j)
				continue
			}
		}
		ours = append(ours, j)
	}
	return ours, theirs, ls.release
}
