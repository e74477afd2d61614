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
	// The rest are claimed in lots. A lot has runs of lotRun inodes, so that files
	// that were made together stay together.
	lots   = 16
	lotRun = 4096
	// An agent takes this many large files at once, or fewer to leave some for others.
	largeAlone, largeAmongOthers = 64, 3
	// etcdRest is how long an agent works without claims after one has failed.
	etcdRest = 5 * time.Second
)

func isLarge(c *backlog.InodeInfo) bool { return c.Attr.Blocks*blockdev.BlockSize >= largeBytes }

// A unit is the tasks that one claim covers.
type unit struct {
	large  bool
	number uint64
}

func unitOf(ino format.Ino, large bool) unit {
	if large {
		return unit{true, uint64(ino)}
	}
	return unit{false, uint64(ino) / lotRun % lots}
}

func (u unit) String() string {
	if u.large {
		return fmt.Sprint("archive/file/", u.number)
	}
	return fmt.Sprint("archive/lot/", u.number)
}

// claim returns nil if another agent has a unit. While etcd is away, every unit is every agent'w.
func (w *worker) claim(ctx context.Context, u unit) (release func()) {
	failed := w.etcdFailed.Load()
	if failed != nil && time.Since(*failed) < etcdRest {
		return func() {}
	}
	claim := w.tuning.claim
	if claim == nil {
		claim = (*cluster.View).Claim
	}
	release, err := claim(w.cluster, ctx, u.String())
	switch {
	case err == nil || errors.Is(err, election.ErrClaimed):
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

// A share is the units that an agent takes for one round.
type share struct {
	*worker
	units               map[unit]func() // each one's release; nil if it is another agent's
	largeLeft, lotsLeft int
	// skipsLeft bounds the search for tasks behind those of others.
	skipsLeft int
	// full says that tasks were left for want of room.
	full bool
}

func (w *worker) newShare(agents int) *share {
	sh := &share{worker: w, units: map[unit]func(){}, largeLeft: largeAlone, lotsLeft: lots}
	if agents > 1 {
		sh.largeLeft, sh.lotsLeft, sh.skipsLeft = largeAmongOthers, (lots+agents-1)/agents, 2*pageSize*(agents-1)
	}
	sh.skipsLeft += pageSize
	return sh
}

// choose takes a task if this agent has its unit, or can claim it.
func (sh *share) choose(t *format.Task) (take, more bool) {
	u, left := unitOf(t.Ino, t.Large), &sh.lotsLeft
	if u.large {
		left = &sh.largeLeft
	}
	switch _, tried := sh.units[u]; {
	case tried:
	case *left == 0:
		sh.full = true
	default:
		sh.units[u] = sh.claim(sh.ctx, u)
		if sh.units[u] != nil {
			*left--
		}
	}
	if take = sh.units[u] != nil; !take {
		sh.skipsLeft--
	}
	return take, sh.skipsLeft > 0
}

func (sh *share) release() {
	for _, release := range sh.units {
		if release != nil {
			release()
		}
	}
}

// claimLarge sets aside the jobs whose large files other agents are copying.
// Small files cost less to copy twice than to wait for.
func (w *worker) claimLarge(ctx context.Context, jobs []*copier.Job) (ours, theirs []*copier.Job, release func()) {
	sh := w.newShare(1)
	for _, j := range jobs {
		u := unitOf(j.File.Attr.Ino, true)
		if isLarge(j.File) {
			sh.units[u] = w.claim(ctx, u)
			if sh.units[u] == nil {
				theirs = append(theirs, j)
				continue
			}
		}
		ours = append(ours, j)
	}
	return ours, theirs, sh.release
}
