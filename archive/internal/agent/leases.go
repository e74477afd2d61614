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
	// A file with largeBytes of data is claimed by itself.
	largeBytes = 8 << 20
	// The rest are claimed in lots. A lot has runs of shardRun inodes, so that files
	// that were made together stay together.
	shards   = 16
	shardRun = 4096
	// An agent takes this many large files at once, or fewer to leave some for others.
	maxLargeAlone, maxLargeShared = 64, 3
	// etcdRetryDelay is how long an agent works without claims after one has failed.
	etcdRetryDelay = 5 * time.Second
)

func isLarge(c *backlog.InodeInfo) bool { return c.Attr.Blocks*blockdev.BlockSize >= largeBytes }

// A leaseKey is the tasks that one claim covers.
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

func (u leaseKey) String() string {
	if u.large {
		return fmt.Sprint("archive/file/", u.number)
	}
	return fmt.Sprint("archive/lot/", u.number)
}

// tryLease returns nil if another agent has a unit. While etcd is away, every unit is every agent'w.
func (w *worker) tryLease(ctx context.Context, u leaseKey) (release func()) {
	failed := w.etcdFailed.Load()
	if failed != nil && time.Since(*failed) < etcdRetryDelay {
		return func() {}
	}
	claim := w.tuning.takeLease
	if claim == nil {
		claim = (*cluster.View).AcquireWorkLease
	}
	release, err := claim(w.cluster, ctx, u.String())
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

// A leaseSet is the units that an agent takes for one round.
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
	sh := &leaseSet{worker: w, leases: map[leaseKey]func(){}, largeLeft: maxLargeAlone, shardsLeft: shards}
	if agents > 1 {
		sh.largeLeft, sh.shardsLeft, sh.skipsLeft = maxLargeShared, (shards+agents-1)/agents, 2*pageSize*(agents-1)
	}
	sh.skipsLeft += pageSize
	return sh
}

// choose takes a task if this agent has its unit, or can claim it.
func (sh *leaseSet) choose(t *format.Task) (take, more bool) {
	u, left := leaseKeyOf(t.Ino, t.Large), &sh.shardsLeft
	if u.large {
		left = &sh.largeLeft
	}
	switch _, tried := sh.leases[u]; {
	case tried:
	case *left == 0:
		sh.full = true
	default:
		sh.leases[u] = sh.tryLease(sh.ctx, u)
		if sh.leases[u] != nil {
			*left--
		}
	}
	if take = sh.leases[u] != nil; !take {
		sh.skipsLeft--
	}
	return take, sh.skipsLeft > 0
}

func (sh *leaseSet) release() {
	for _, release := range sh.leases {
		if release != nil {
			release()
		}
	}
}

// leaseLargeFiles sets aside the jobs whose large files other agents are copying.
// Small files cost less to copy twice than to wait for.
func (w *worker) leaseLargeFiles(ctx context.Context, jobs []*copier.Job) (ours, theirs []*copier.Job, release func()) {
	sh := w.newLeaseSet(1)
	for _, j := range jobs {
		u := leaseKeyOf(j.File.Attr.Ino, true)
		if isLarge(j.File) {
			sh.leases[u] = w.tryLease(ctx, u)
			if sh.leases[u] == nil {
				theirs = append(theirs, j)
				continue
			}
		}
		ours = append(ours, j)
	}
	return ours, theirs, sh.release
}
