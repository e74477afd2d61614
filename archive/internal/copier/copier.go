// Package copier makes copies of files: it packs small ones, cuts large ones
// into chunks, writes the objects and records them.
//
// A batch is split into lanes, which run side by side. A lane has one large file
// or many small ones, for one repo, and writes its objects one after another, so
// that each copy grows from the start of its file. A copy that was interrupted
// is taken up where its last recorded part ends.
//
// The sums of a whole file are taken from the bytes on their way into each copy. A copy
// whose sums differ from those that are known for its contents is refused.
package copier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/scout-archive/scout/archive/internal/confirm"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/stager"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// A batch runs lanesPerBatch lanes at once, and all batches together run maxLanes.
	lanesPerBatch = 3
	maxLanes      = 4
	// laneFiles is the most small files in a lane.
	laneFiles = 4096
	// maxFailures is how many writes in a row a repo may fail before a batch gives it up.
	maxFailures = 3
	// longHoles is how many bytes of holes put a small file behind others.
	longHoles = 8 << 20
)

// ErrUnfinished means that a batch's time ran out. What was copied is recorded.
var ErrUnfinished = errors.New("not yet all copied")

// A Copier serves all the batches of one agent.
type Copier struct {
	catalog   *catalog.Catalog
	files     fs.Session
	inodes    *inode.Store
	node      *node.Node
	volume    blockdev.VolumeID
	stager    *stager.Stager
	confirmer *confirm.Confirmer
	lanes     *semaphore.Weighted
}

// New returns a copier, which reads what is offline through s.
func New(m *member.Member, s *stager.Stager, confirmer *confirm.Confirmer) *Copier {
	return &Copier{
		catalog: m.Catalog, files: m.Files.Maintenance(), inodes: m.Inodes, node: m.Node, volume: m.Volume.ID,
		stager: s, confirmer: confirmer, lanes: semaphore.NewWeighted(maxLanes),
	}
}

// A Job is a file that should have a copy in each of some repos.
type Job struct {
	File  *backlog.InodeInfo
	Repos []string
	// Err is the outcome. If it is nil, the file can be released.
	Err error

	known knownSums
}

// A Batch is jobs that share packs and a commit.
type Batch struct {
	Policy *policy.Policy
	Jobs   []*Job
	// Until, if set, is when to begin no more objects.
	Until time.Time
}

// A target is a job's copy in one repo.
type target struct {
	*Job
	// origin is the label for its frames, if that is not the file's own.
	origin format.Label
	// algorithms is the sums to take, if any. State is as of the end of its last recorded part.
	algorithms digest.Set
	state      digest.State

	failure atomic.Pointer[error]
}

func (t *target) fail(err error) {
	if err != nil {
		t.failure.CompareAndSwap(nil, &err)
	}
}

func (t *target) failed() bool { return t.failure.Load() != nil }

// bytes is at least how much data the file has.
func (j *Job) bytes() uint64 { return min(j.File.Attr.Size, j.File.Attr.Blocks*blockdev.BlockSize) }

// holes is how much of the file will be hashed as zeros, at least.
func (j *Job) holes() uint64 {
	if !j.isSummed() {
		return 0
	}
	return j.File.Attr.Size - j.bytes()
}

// isSummed reports whether the file is dense enough to get sums.
func (j *Job) isSummed() bool { return digest.Unasked.Covers(j.File.Attr.Size, j.bytes()) }

// Copy does the jobs, and returns once their outcomes are durable.
func (c *Copier) Copy(ctx context.Context, b *Batch) error {
	// Files that were made together lie together, on the device and under its locks.
	slices.SortFunc(b.Jobs, func(x, y *Job) int { return cmp.Compare(x.File.Attr.Ino, y.File.Attr.Ino) })
	var packs, chunks []*lane
	for _, r := range b.Policy.Repos {
		small, large := c.split(b, r)
		packs = append(packs, small...)
		chunks = append(chunks, large...)
	}
	slices.SortStableFunc(chunks, func(x, y *lane) int { return cmp.Compare(x.targets[0].bytes(), y.targets[0].bytes()) })
	lanes := append(packs, chunks...)
	if err := c.runLanes(ctx, lanes); err != nil {
		return err
	}
	for _, l := range lanes {
		for _, t := range l.targets {
			if t.failed() && (t.Err == nil || errors.Is(t.Err, ErrUnfinished)) {
				t.Err = *t.failure.Load()
			}
		}
	}
	if err := c.finishAll(ctx, b.Jobs); err != nil {
		return err
	}
	return c.node.Commits.Sync(ctx)
}

// finishAll first confirms the new copies of cut files. To seal such a file is like
// a release: from then on its offline bytes come from those copies, and not its base's.
func (c *Copier) finishAll(ctx context.Context, jobs []*Job) error {
	var cut []*Job
	var labels []format.Label
	for _, j := range jobs {
		if a := &j.File.Attr; j.Err == nil && a.Base != 0 {
			cut = append(cut, j)
			labels = append(labels, format.Label{Ino: a.Ino, Version: a.DataVersion})
		} else {
			c.finish(ctx, j)
		}
	}
	if len(cut) == 0 {
		return nil
	}
	check, err := c.confirmer.Begin(ctx)
	for err == nil && len(cut) > 0 {
		var verdicts []confirm.Verdict
		verdicts, err = check.Files(ctx, labels, confirm.Redundant)
		for i := 0; i < len(verdicts) && err == nil; i++ {
			if verdicts[i].Grade < confirm.Redundant {
				cut[i].Err = fmt.Errorf("it was truncated, and keeps its old copies until a new one is confirmed: %w", verdicts[i].Cause)
			}
			c.finish(ctx, cut[i])
		}
		cut = cut[len(verdicts):]
		labels = labels[len(verdicts):]
	}
	return err
}

func (c *Copier) finish(ctx context.Context, j *Job) {
	a := &j.File.Attr
	switch {
	case j.Err == nil:
		j.Err = c.catalog.Copies.Seal(ctx, a.Ino, a.DataVersion, j.Repos)
		if j.Err == nil && a.ArchivedVersion != a.DataVersion {
			c.node.Counters().Archived.Add(metrics.Amount{Files: 1})
		}
	case !errors.Is(j.Err, syscall.ESTALE):
		// A file that never stops changing must not gather the beginnings of copies.
		// If this fails too, the next try repeats it.
		_ = c.catalog.Copies.Retire(ctx, a.Ino)
	}
}

// split returns the lanes for one repo.
func (c *Copier) split(b *Batch, r config.Repo) (packs, chunks []*lane) {
	to := &destination{Copier: c, batch: b, repo: r.Name}
	var small []*target
	for _, j := range b.Jobs {
		switch t := (&target{Job: j}); {
		case !slices.Contains(j.Repos, r.Name):
		case j.bytes() < uint64(max(r.PackBelow, 1)):
			small = append(small, t)
		default:
			chunks = append(chunks, &lane{destination: to, targets: []*target{t}, limit: uint64(r.ChunkSize)})
		}
	}
	// Files with long holes take a while to hash, and must not keep the others waiting.
	slices.SortStableFunc(small, func(x, y *target) int { return cmp.Compare(x.holes()/longHoles, y.holes()/longHoles) })
	for some := range slices.Chunk(small, laneFiles) {
		packs = append(packs, &lane{destination: to, targets: some, limit: uint64(min(r.ChunkSize, max(object.MaxPack, r.PackBelow)))})
	}
	return packs, chunks
}

func (c *Copier) runLanes(ctx context.Context, lanes []*lane) error {
	var next atomic.Int64
	var runners sync.WaitGroup
	for range min(len(lanes), lanesPerBatch) {
		runners.Go(func() {
			for i := int(next.Add(1)) - 1; i < len(lanes) && ctx.Err() == nil; i = int(next.Add(1)) - 1 {
				lanes[i].run(ctx)
			}
		})
	}
	runners.Wait()
	return ctx.Err()
}

// A destination is one repo, as one batch sees it.
type destination struct {
	*Copier
	batch *Batch
	repo  string

	mu       sync.Mutex
	failures int
	last     error
}

// stopReason says why no more objects should be begun, if so.
func (d *destination) stopReason() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.failures >= maxFailures:
		return d.last
	case !d.batch.Until.IsZero() && time.Now().After(d.batch.Until):
		return ErrUnfinished
	}
	return nil
}

// recordOutcome notes how a write to the repo went.
func (d *destination) recordOutcome(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failures++
	d.last = err
	if err == nil {
		d.failures = 0
	}
}
