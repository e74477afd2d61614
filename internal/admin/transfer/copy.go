package transfer

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/admin/transfer/share"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
)

// CopyOptions vary a copy.
type CopyOptions struct {
	Options
	User User
	// Offline, if set, has the limits of a destination that writes to its repos.
	Offline *tree.Limits
	// Delete removes from the destination what the source lacks, or has as a directory where that has none, or the reverse.
	Delete bool
	// Mounts has paths from the tops at and below which nothing is deleted.
	Mounts []string
	// DryRun, if set, is told of each change instead of the destination. It is called concurrently.
	DryRun func(Action)
	// Job, if set, shares the work with others. A dry run does without.
	Job *SharedJob
	// chunk, if set, stands in for minChunk.
	chunk uint64
}

// A round is one worker's state in one attempt at a copy. A copy that is not shared makes only one.
type round struct {
	o CopyOptions
	// sharing is nil unless the copy is shared.
	sharing *sharing
	// topIsFile is set for the worker that has started the walk, if the source is no directory.
	topIsFile bool

	// These wait for a later phase.
	linked   *records // names that share an inode on either side, as the walk finds them
	gathered *records // those that this worker is to sort out
	offline  *records // offline files that must be copied, in the order of the archive
	links    *records // hard links that must be made; see linkRecord
	extras   *records // names that only b has, as paths in a, under the keys of their directoryRecords
	dirs     *records // directories, deepest first
	lastDirs *records // those that must get their attributes after all others

	// failedPaths has the paths in b of the files and directories that have failed, for a
	// cause that may pass. keptPartials has their partial files, which a later run can resume.
	failedPaths, keptPartials sync.Map
	// uncopied counts the failures that leave a part of the source unread or unwritten.
	uncopied atomic.Uint64
	// sweeping is set once the copying is over, after which a failure in b is none of those.
	sweeping atomic.Bool
}

// A copier copies from a to b. Each phase, and each task from another worker, has one of its own.
type copier struct {
	*job
	*round
	batches batcher
	// inOrder is set if files are read one after another, as the archive holds them.
	inOrder bool
}

// phases are the steps of a round. All the workers finish one before any begins the next.
var phases = []struct {
	run     func(*copier)
	inOrder bool
}{
	{run: (*copier).walkTop},
	{run: gatherLinked},
	{run: copyLinked},
	{run: (*copier).copyOffline, inOrder: true},
	{run: makeLinks},
	{run: (*copier).prepareDeleting},
	{run: sweep},
	{run: (*copier).finishDirectories},
	{run: (*copier).finishLastDirectories},
	{run: (*copier).makeDurable},
}

// Copy makes dst a copy of src, durably. It reports each file that it must leave
// out, and goes on; its own error means that it could not.
func Copy(ctx context.Context, src, dst Side, o CopyOptions) error {
	for {
		err := copyRound(ctx, src, dst, o)
		if !errors.Is(err, share.ErrBroken) {
			return err
		}
		// The next round meets all these again.
		o.Counts.Directories.Store(0)
		o.Counts.Unchanged.Store(0)
		o.Counts.Failed.Store(0)
		o.Counts.Pending.Store(0)
		o.Counts.Found.Store(o.Counts.Passed.Load())
		select {
		case <-time.After(roundPause):
		case <-ctx.Done():
		}
	}
}

func copyRound(ctx context.Context, src, dst Side, o CopyOptions) error {
	c := &copier{job: newJob(ctx, src, dst, o.Options), round: &round{o: o}}
	c.onFailure = c.noteFailure
	for _, s := range []**records{&c.linked, &c.gathered, &c.offline, &c.links, &c.extras, &c.dirs, &c.lastDirs} {
		*s = newRecords()
		defer (*s).Close()
	}
	if o.Job != nil && o.DryRun == nil {
		c.sharing = newSharing(c, len(phases))
		defer c.sharing.Leave()
		c.check(c.sharing.Join())
	}
	defer c.abort(nil)
	for _, phase := range phases {
		if c.stopped() {
			break
		}
		c.run(phase.inOrder, phase.run)
		if c.sharing != nil {
			c.sharing.Finish()
		}
	}
	if n := c.sharing.othersFailures().GetAll(); n > 0 {
		c.failed(c.b, c.b.Top, fmt.Errorf("the copy is not whole: the job's other workers have reported errors (%d)", n))
	}
	return context.Cause(c.ctx)
}

// run gives find a copier of its own, and returns once all the files that it starts are done.
func (c *copier) run(inOrder bool, find func(*copier)) {
	j := *c.job
	j.walkers, j.movers = j.walkers.fork(), j.movers.fork()
	own := &copier{job: &j, round: c.round, inOrder: inOrder}
	own.batches.full, own.batches.batchSizes = own.moveBatch, deviceSizes
	if inOrder {
		own.batches.batchSizes = repoSizes
	}
	if l := c.o.Offline; l != nil {
		buffer := min(tree.MaxBuffer, l.ChunkSize) // a batch is a pack
		own.batches.batchSizes = batchSizes{small: min(repoSizes.small, max(l.PackBelow, 1)-1, buffer), buffer: buffer, files: tree.MaxBatch}
	}
	find(own)
	own.walkers.wait()
	own.batches.flush()
	own.movers.wait()
}

// noteFailure keeps what earlier runs have made of a path, unless its source has changed.
func (c *copier) noteFailure(s *Side, path string, err error) {
	if tree.IsChanged(err) {
		return
	}
	if s == c.a {
		path = c.pathInB(path)
	}
	unread := s == c.a && tree.Errno(err) != syscall.ENOENT
	unwritten := s == c.b && tree.Errno(err) != 0 && !c.sweeping.Load()
	if unread || unwritten {
		c.uncopied.Add(1)
	}
	dir, name := tree.Split(path)
	c.failedPaths.Store(path, nil)
	c.keptPartials.Store(tree.Join(dir, tree.PartialName(name)), nil)
}

func (c *copier) hasFailed(path string) bool {
	_, undone := c.failedPaths.Load(path)
	return undone
}

// postpone keeps a file for a later phase.
func (c *copier) postpone(s *records, r record) {
	c.Counts.Pending.Add(1)
	s.Add(r)
}

// eachPostponed passes the paths that postpone has kept, a page at a time.
func (c *copier) eachPostponed(s *records, visit func([]string)) {
	c.eachPage(s, func(page []record) {
		c.Counts.Pending.Add(-int64(len(page)))
		visit(pathsOf(page))
	})
}

// prepareDeleting keeps a crash from losing the new copy of a moved file after its old one has gone.
func (c *copier) prepareDeleting() {
	if c.o.Delete {
		c.makeDurable()
	}
}

// makeDurable is every worker's phase, since each host has its own cache of a shared file system.
func (c *copier) makeDurable() {
	if c.o.DryRun == nil {
		c.check(c.b.Sync())
	}
}
