// Package release keeps room on the device, by releasing files.
//
// Below release_at it does nothing, and reads cost nothing. Above, it asks the
// nodes what they have opened, and releases closed files, coolest first, down to
// release_to. Files that wait for a copy get it at once. Above force_at, open
// files follow. Files that were staged ahead of their readers go only for a call
// that would otherwise be refused. Pinned files are not in the index that it reads,
// and files that a waiting call needs whole are passed over.
//
// # Safety
//
// A release destroys the device's copy of a file, so no file goes before its copies
// have been confirmed in their repos. Those whose copies are whole go first, and then
// those that still have min_parity. If none can be confirmed the files stay online,
// and a writer that finds no room gets ENOSPC.
//
// Files are chosen from a commit, without their locks, so a file may have changed by the
// time that its turn comes. The catalogue checks again under the file's lock; see
// round.tryRelease. What the nodes say of open files may be out of date too, but that
// loses nothing: a file that is released while in use is staged again.
//
// # Failure
//
// All the state in memory only saves work. A release is one operation of the catalogue, and
// its blocks are not reused before it has been committed. So after a crash each file is either
// online with its data intact, or offline with the record of its copy.
package release

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/archive/internal/confirm"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/config/coolness"
	"github.com/scout-archive/scout/internal/fs/recall"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// A writer is refused only after more than maxIdleRounds rounds in a row have made no
	// progress. The kernel tells of a close, and a node of a deletion, a moment late. With
	// a single round, a program that had just made room itself could still get ENOSPC.
	maxIdleRounds = 3
	tryPause      = 50 * time.Millisecond
)

// An Archiver makes the copies without which files cannot be released.
type Archiver interface {
	// Follow gives a task to each file in one page of changes that needs one.
	Follow() (more bool, err error)
	// ArchiveNow copies files whatever their delay, and returns the outcome of each.
	ArchiveNow(ctx context.Context, inos []format.Ino) ([]error, error)
}

// A Releaser serves one agent. Its methods are safe for concurrent use.
type Releaser struct {
	catalog   *catalog.Catalog
	cluster   *cluster.View
	commits   *node.Committer
	agents    *recall.Agents
	policies  *policy.Source
	confirmer *confirm.Confirmer
	archiver  Archiver
	log       *slog.Logger

	// lastCopyFailure is when a copy last failed.
	lastCopyFailure atomic.Pointer[time.Time]
	// copies and releases count those made, whoever they were for.
	copies, releases atomic.Uint64

	// mu guards the rest, and is never held during I/O.
	mu sync.Mutex
	// lastShort is when the device was last seen to be short, and releasing is set
	// from passing release_at until reaching release_to.
	lastShort time.Time
	releasing bool
	// retryCopiesAt is when copies that failed are worth trying early again.
	retryCopiesAt time.Time
	// cursor is the unranked entry of the index up to which every file has been released,
	// or ranked under measure. Starting afresh only costs time.
	cursor  format.Key
	measure coolness.Measure
	// lastRefusal is when a round last met copies that could not be confirmed, and lastWarning is
	// when that was last logged.
	lastRefusal, lastWarning time.Time
}

// New returns the releaser for a member's volume.
func New(m *member.Member, policies *policy.Source, confirmer *confirm.Confirmer, archiver Archiver, log *slog.Logger) *Releaser {
	return &Releaser{
		catalog: m.Catalog, cluster: m.Cluster, commits: m.Node.Commits, agents: m.Agents,
		policies: policies, confirmer: confirmer, archiver: archiver, log: log,
	}
}

// Release releases files if the device has passed release_at.
func (rel *Releaser) Release(ctx context.Context) error {
	r, err := rel.newRound(ctx, demand{})
	if err != nil || !r.isDue() {
		return err
	}
	_, err = rel.runRound(ctx, demand{})
	return err
}

// ArchiveEarly copies some of the files that were waiting when the device was last
// short, and reports whether there may be more.
func (rel *Releaser) ArchiveEarly(ctx context.Context) (more bool, err error) {
	rel.mu.Lock()
	lastShort := rel.lastShort
	backingOff := time.Now().Before(rel.retryCopiesAt)
	rel.mu.Unlock()
	if lastShort.IsZero() || backingOff {
		return false, nil
	}
	if more, err = rel.archiveWaiting(ctx, lastShort, false); errors.Is(err, errBusy) {
		time.Sleep(tryPause)
		return true, nil
	}
	rel.mu.Lock()
	defer rel.mu.Unlock()
	if failed := rel.lastCopyFailure.Swap(nil); !more && failed != nil {
		rel.retryCopiesAt = failed.Add(quietTime)
	} else if !more && err == nil && rel.lastShort.Equal(lastShort) {
		// The comparison keeps a shortage that a round has noted meanwhile from being forgotten.
		rel.lastShort = time.Time{}
	}
	return more, err
}

// MakeRoom returns once some bytes are free, or reports that they cannot be.
func (rel *Releaser) MakeRoom(ctx context.Context, bytes uint64) (made bool, err error) {
	return rel.makeRoom(ctx, demand{wanted: bytes})
}

// MakeRoomToRead is MakeRoom for staging what a reader waits for.
func (rel *Releaser) MakeRoomToRead(ctx context.Context, bytes uint64) (made bool, err error) {
	return rel.makeRoom(ctx, demand{wanted: bytes, toRead: true})
}

// A demand is what a round is for. The zero demand is the watermarks alone.
type demand struct {
	// wanted is how much a call is waiting for, and lastResort is set if that is about to be refused.
	wanted     uint64
	lastResort bool
	// toRead is set if the call stages data for a reader.
	toRead bool
}

// progress rises with whatever gives a waiting call cause to go on waiting. For a writer, releases
// do not: readers can fill and empty the staging reserve for ever, and leave it no room.
func (rel *Releaser) progress(d demand) uint64 {
	if d.toRead {
		return rel.copies.Load() + rel.releases.Load()
	}
	return rel.copies.Load()
}

// makeRoom alternates between releasing files and copying those that have no copy yet,
// until the demand is met or neither makes progress.
func (rel *Releaser) makeRoom(ctx context.Context, d demand) (made bool, err error) {
	for idle := 0; idle <= maxIdleRounds && ctx.Err() == nil; {
		before := rel.progress(d)
		d.lastResort = idle > 0
		var r *round
		r, err = rel.runRound(ctx, d)
		if err == nil && (!r.isDemandUnmet() || r.cannotHelp()) {
			return !r.isDemandUnmet(), nil
		}
		more := false
		if err == nil {
			more, err = rel.archiveWaiting(ctx, time.Now(), idle > 0)
		}
		if more || rel.progress(d) != before {
			idle = 0
			continue
		}
		// Another caller's batch of copies may yet make room, so meeting one is not an idle round.
		// Nor is it progress, or several waiting writers would keep each other waiting for ever.
		if !errors.Is(err, errBusy) {
			idle++
		}
		time.Sleep(tryPause)
	}
	if err != nil && ctx.Err() == nil {
		rel.log.Warn("could not make room for a writer", slog.String("error", err.Error()))
	}
	return false, cmp.Or(ctx.Err(), err)
}

// runRound runs one round, while no other runs on any agent. Two rounds at once would each
// count on the same shortage, and release more than is needed. They would also overwrite each
// other's ranks, which are stored without the files' locks. No file's data depends on the exclusion.
func (rel *Releaser) runRound(ctx context.Context, d demand) (r *round, err error) {
	err = rel.cluster.Exclusively(ctx, "space", true, func() error {
		// Usage is measured only now, since the round before may have made the room already.
		r, err = rel.newRound(ctx, d)
		if err != nil || r.cannotHelp() || d.wanted > 0 && !r.isDemandUnmet() {
			return err
		}
		return r.run()
	})
	return r, err
}

// A round is one try at getting down to release_to.
type round struct {
	*Releaser
	ctx         context.Context
	limits      config.Space
	hasRepos    bool
	began       time.Time
	nextCursor  format.Key // the Releaser's cursor, until the round ends
	total, used uint64
	demand
	gradeFilter
	inUse
	// skipped is the files that this round has met and left.
	skipped map[format.Ino]bool
}

func (rel *Releaser) newRound(ctx context.Context, d demand) (*round, error) {
	p, err := rel.policies.Current(ctx)
	if err != nil {
		return nil, err
	}
	usage, err := rel.cluster.Usage(ctx)
	return &round{
		Releaser: rel, ctx: ctx, limits: p.Space, hasRepos: len(p.Repos) > 0, began: time.Now(), skipped: map[format.Ino]bool{},
		demand: d, total: usage.Data.Total, used: usage.Data.Total - usage.Data.Free,
	}, err
}

func (r *round) percentOfTotal(percent float64) uint64 {
	return uint64(float64(r.total) * percent / 100)
}

func (r *round) free() uint64 { return r.total - r.used }

// isDemandUnmet reports whether a writer still has too little.
func (r *round) isDemandUnmet() bool { return r.free() < r.wanted }

// needsRoom reports whether more should be released.
func (r *round) needsRoom() bool {
	return r.used > r.percentOfTotal(r.limits.ReleaseTo) || r.isDemandUnmet()
}

// mayReleaseOpen reports whether room is so short that open files may be released.
func (r *round) mayReleaseOpen() bool {
	return r.used >= r.percentOfTotal(r.limits.ForceAt) || r.isDemandUnmet()
}

// cannotHelp reports whether no release could help.
func (r *round) cannotHelp() bool { return !r.hasRepos || r.wanted > r.total }

// isDue reports whether the watermarks call for a round. Once usage has passed release_at,
// rounds go on until it is down to release_to.
func (r *round) isDue() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.releasing = r.needsRoom() && (r.releasing || r.used >= r.percentOfTotal(r.limits.ReleaseAt))
	return r.releasing && time.Since(r.lastRefusal) > pauseAfterRefusal
}

// run releases files, and commits. The commit comes even after a failure: freed blocks cannot
// be reused until their release is durable, so without it a waiting writer would find no more room.
func (r *round) run() error {
	r.mu.Lock()
	if r.measure != r.limits.Coolness {
		r.measure = r.limits.Coolness
		r.cursor = format.Key{}
	}
	r.lastShort = r.began
	r.nextCursor = r.cursor
	r.mu.Unlock()
	err := r.collectUse()
	if err == nil {
		err = r.releaseByGrade()
	}
	r.mu.Lock()
	r.cursor = r.nextCursor
	r.releasing = r.needsRoom()
	r.mu.Unlock()
	r.noteRefusal()
	return errors.Join(err, r.commits.Sync(r.ctx))
}

// releaseAll takes closed files, and then as far as need be those in use.
func (r *round) releaseAll() error {
	if err := r.releaseClosed(); err != nil {
		return err
	}
	if r.mayReleaseOpen() {
		open := maps.Clone(r.open)
		maps.DeleteFunc(open, func(ino format.Ino, _ bool) bool { return r.held[ino] })
		if err := r.releaseInUse(open, r.wantsMore); err != nil {
			return err
		}
	}
	// Held files have been staged ahead of their readers. If they went for any shortage, one
	// request to stage could push out another, or its own first files, and never finish.
	// So they go only for a program that waits, and that would otherwise be refused.
	if r.lastResort && r.waiting {
		return r.releaseInUse(r.held, r.isDemandUnmet)
	}
	return nil
}
