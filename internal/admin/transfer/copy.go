package transfer

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"sync"
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
)

// CopyOptions vary a copy.
type CopyOptions struct {
	Options
	User User
	// Offline, if set, has the limits of a destination that writes to its repos.
	Offline *tree.Limits
	// Leases, if set, shares the work with the others that copy under the name Job.
	Leases WorkLeases
	Job    string
	// chunk, if set, stands in for minChunk.
	chunk uint64
}

// A copier copies from a to b.
type copier struct {
	*job
	o       CopyOptions
	batches batcher
	// inOrder is set while files are read one after another, as the archive holds them.
	inOrder bool

	// These wait for a later phase.
	linked  *records // files with several names, by inode
	offline *records // offline files, in the order of the archive
	leased  *records // files that other workers have, by work lease
	dirs    *records // directories, deepest first

	// failedPaths has the paths in b of the files and directories that have failed, for a
	// cause that may pass. keptPartials has their partial files, which a later run can resume.
	failedPaths, keptPartials sync.Map
}

// Copy makes dst a copy of src, durably. It reports each file that it must leave
// out, and goes on; its own error means that it could not.
func Copy(ctx context.Context, src, dst Side, o CopyOptions) error {
	c := &copier{job: newJob(ctx, src, dst, o.Options), o: o, linked: newRecords(), offline: newRecords(), leased: newRecords(), dirs: newRecords()}
	defer c.abort(nil)
	defer func() {
		for _, s := range []*records{c.linked, c.offline, c.leased, c.dirs} {
			s.Close()
		}
	}()
	c.batches.full = c.moveBatch
	c.onFailure = c.noteFailure
	c.runPhase(false, func() { c.visit(c.stat(&c.a, []string{src.Top}), false) })
	c.runPhase(false, c.copyLinked)
	c.runPhase(true, func() { c.replay(c.offline, nil, func(page []tree.Entry) { c.copyFiles(page, c.counterparts(page)) }) })
	c.awaitOthers()
	c.exclusively(func() {
		c.makeLinks()
		c.finishDirectories()
	})
	if !c.stopped() {
		c.check(dst.Sync())
	}
	return context.Cause(c.ctx)
}

// noteFailure keeps what earlier runs have made of a path, unless its source has changed.
func (c *copier) noteFailure(s *Side, path string, err error) {
	if errors.Is(err, syscall.ESTALE) {
		return
	}
	if s == &c.a {
		path = c.pathInB(path)
	}
	dir, name := tree.Split(path)
	c.failedPaths.Store(path, nil)
	c.keptPartials.Store(tree.Join(dir, tree.PartialName(name)), nil)
}

// runPhase returns once all the files that find starts are done.
func (c *copier) runPhase(inOrder bool, find func()) {
	c.inOrder, c.batches.batchSizes = inOrder, deviceSizes
	if inOrder {
		c.batches.batchSizes = repoSizes
	}
	if l := c.o.Offline; l != nil {
		buffer := min(tree.MaxBuffer, l.ChunkSize) // a batch is a pack
		c.batches.batchSizes = batchSizes{small: min(repoSizes.small, max(l.PackBelow, 1)-1, buffer), buffer: buffer, files: tree.MaxBatch}
	}
	find()
	c.walkers.wait()
	c.batches.flush()
	c.movers.wait()
}

// visit deals with a page of a directory. If that was just made, nothing is in the way.
func (c *copier) visit(page []tree.Entry, fresh bool) {
	page = c.dropFailed(page)
	if c.stopped() {
		return
	}
	var dirs, files []tree.Entry
	for _, e := range page {
		switch {
		case e.IsDir():
			dirs = append(dirs, e)
		case e.Nlink > 1:
			c.linked.Add(record{e.InodeKey(), e.Path})
		case e.ArchiveOrder != "":
			c.offline.Add(record{e.ArchiveOrder, e.Path})
		default:
			files = append(files, e)
		}
	}
	c.copyFiles(files, c.existing(files, fresh))
	c.enterDirectories(dirs, c.existing(dirs, fresh))
}

// existing describes what b has in the place of each entry. In a directory that was just made, that is nothing.
func (c *copier) existing(page []tree.Entry, fresh bool) []tree.Entry {
	if !fresh {
		return c.counterparts(page)
	}
	none := make([]tree.Entry, len(page))
	for i := range page {
		none[i] = tree.Entry{Path: c.pathInB(page[i].Path), Err: syscall.ENOENT}
	}
	return none
}

// enterDirectories readies directories to be filled, and walks them. Until the last phase a new one is private.
func (c *copier) enterDirectories(dirs, olds []tree.Entry) {
	var changes []tree.Change
	var changed []*tree.Entry
	for i, old := range olds {
		switch e := &dirs[i]; {
		case old.IsAbsent():
			changes = append(changes, tree.Change{Entry: tree.Entry{Path: old.Path, Mode: syscall.S_IFDIR | 0o700}})
			changed = append(changed, e)
		case c.failed(&c.b, old.Path, conflict(e, &old)):
		case c.o.User.UID != 0 && old.UID == c.o.User.UID && old.Mode&0o700 != 0o700:
			// An earlier run may have given it a mode that keeps its owner from filling it.
			old = c.o.User.restrict(old)
			old.Mode |= 0o700
			changes = append(changes, tree.Change{Verb: tree.Update, Entry: old})
			changed = append(changed, e)
		default:
			c.walk(e.Path, false)
		}
	}
	for i, err := range c.apply(changes, nil) {
		if tree.Errno(err) == syscall.EEXIST && c.o.Leases != nil { // another worker's, most likely
			c.walk(changed[i].Path, false)
		} else if !c.failed(&c.b, changes[i].Path, err) {
			c.walk(changed[i].Path, changes[i].Verb == tree.Make && c.o.Leases == nil)
		}
	}
}

// walk visits the entries of a directory of a, and notes it for finishDirectories.
func (c *copier) walk(dir string, fresh bool) {
	c.Counts.Directories.Add(1)
	c.dirs.Add(directoryRecord(dir, fresh))
	c.descend(dir, func(page []tree.Entry) { c.visit(page, fresh) })
}

// directoryRecord sorts after all that the directory holds, which has longer paths.
func directoryRecord(dir string, fresh bool) record {
	key := binary.BigEndian.AppendUint16(nil, uint16(math.MaxUint16-len(dir)))
	if fresh {
		key = append(key, 0)
	}
	return record{string(key), dir}
}

// isNewDirectory reports whether a directoryRecord is of one that this run made.
func isNewDirectory(r record) bool { return len(r.key) > 2 }

// conflict says why something that exists cannot become a copy of e.
func conflict(e, old *tree.Entry) error {
	if old.Err != nil || e.IsDir() == old.IsDir() {
		return old.Err
	}
	return fmt.Errorf("a %s is in the way of a %s; remove it first", old.Type(), e.Type())
}

// apply returns an error or nil for each change, or no list once the job has stopped.
func (c *copier) apply(changes []tree.Change, data []byte) (errs []error) {
	for len(errs) < len(changes) && !c.stopped() {
		rest, n := changes[len(errs):], 0
		for weight := 0; n < len(rest) && weight < 2*tree.PageBytes; n++ {
			weight += rest[n].WireSize()
		}
		some, err := c.b.Apply(rest[:n], data)
		if !c.check(err) {
			return nil
		}
		errs = append(errs, some...)
	}
	return errs
}

// applyAll reports the changes that fail, and returns how many did not.
func (c *copier) applyAll(changes []tree.Change, data []byte) (done uint64) {
	for i, err := range c.apply(changes, data) {
		gone := changes[i].Verb == tree.Remove && tree.Errno(err) == syscall.ENOENT
		if gone || !c.failed(&c.b, changes[i].Path, err) {
			done++
			c.Counts.Bytes.Add(tree.LengthOf(changes[i].Runs))
		}
	}
	return done
}
