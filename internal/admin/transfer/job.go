package transfer

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/exclude"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
)

// A Side is a file or a directory in a tree.
type Side struct {
	tree.Tree
	// Top is its path in the tree, and Label is what the user calls it.
	Top, Label string
}

// relative returns the rest of a path that is Top or lies under it.
func (s *Side) relative(path string) string { return strings.TrimPrefix(path[len(s.Top):], "/") }

// fromTop is relative for a report, where the top itself is ".".
func (s *Side) fromTop(path string) string { return cmp.Or(s.relative(path), ".") }

// displayName returns what the user would call a path.
func (s *Side) displayName(path string) string {
	if !strings.HasPrefix(path, s.Top) || path == s.Top {
		return s.Label
	}
	return strings.TrimSuffix(s.Label, "/") + "/" + s.relative(path)
}

// Counts say how far a job has got.
type Counts struct {
	// Files is what was copied or compared, of every type but directories.
	Files, Directories atomic.Uint64
	// Unchanged is the files that needed no copying.
	Unchanged atomic.Uint64
	// Bytes is the data that was copied or compared, and Resumed what an earlier run had done of large files.
	Bytes, Resumed atomic.Uint64
	// Found is the sizes of the files met so far that must be read, and Passed is how much of that is behind.
	Found, Passed atomic.Uint64
	// Pending is the files met so far that have yet to be dealt with.
	Pending atomic.Int64
	// Deleted is the names of every type that a copy has removed because its source lacks them.
	Deleted, Failed atomic.Uint64
}

// fileCost is the bytes that take about as long to copy as it takes to make a file.
const fileCost = 32 << 10

// FilesDone returns how many files have been dealt with, and how many have been met so far.
func (n *Counts) FilesDone() (done, total uint64) {
	done = n.Files.Load() + n.Unchanged.Load()
	return done, done + uint64(max(n.Pending.Load(), 0))
}

// WorkDone is FilesDone for files and their bytes together, in a unit of its own.
func (n *Counts) WorkDone() (done, total uint64) {
	done, total = n.FilesDone()
	return done*fileCost + n.Passed.Load(), total*fileCost + n.Found.Load()
}

// Options are common to copying and comparing.
type Options struct {
	// Workers is how many batches or chunks are moved, and how many directories are read, at once.
	Workers int
	// Exclude has the names that are left alone, on both sides.
	Exclude exclude.Rules
	Window  Window
	Counts  *Counts
	// Fail reports a file that is left undone. It is called concurrently.
	Fail func(path string, err error)
}

// A job is what copying and comparing share.
type job struct {
	Options
	ctx             context.Context
	abort           context.CancelCauseFunc
	a, b            *Side
	walkers, movers *workerPool
	// onFailure, if set, is told of each failure before the user is.
	onFailure func(s *Side, path string, err error)
}

func newJob(ctx context.Context, a, b Side, o Options) *job {
	j := &job{Options: o, a: &a, b: &b, walkers: newWorkerPool(o.Workers - 1), movers: newWorkerPool(o.Workers)}
	j.ctx, j.abort = context.WithCancelCause(ctx)
	return j
}

// stopped reports whether the job has been cancelled or aborted.
func (j *job) stopped() bool { return j.ctx.Err() != nil }

// check ends the job at an error, and reports whether it goes on.
func (j *job) check(err error) bool {
	if err != nil {
		j.abort(err)
	}
	return !j.stopped()
}

// failed reports a file's error, if it has one, and returns whether it had.
func (j *job) failed(s *Side, path string, err error) bool {
	if errors.Is(err, tree.ErrGone) {
		j.abort(err)
	}
	if err != nil && !j.stopped() {
		if j.onFailure != nil {
			j.onFailure(s, path, err)
		}
		j.Counts.Failed.Add(1)
		j.Fail(s.displayName(path), err)
	}
	return err != nil
}

// isExcluded reports whether an entry of a side is left alone. If the top is a file, its name is matched.
func (j *job) isExcluded(s *Side, e *tree.Entry) bool {
	if e.Path != s.Top {
		return j.Exclude.Excludes(s.relative(e.Path), e.IsDir())
	}
	_, name := tree.Split(e.Path)
	return s == j.a && e.Err == nil && !e.IsDir() && j.Exclude.Excludes(name, false)
}

// dropExcluded must come before dropFailed, since what is excluded need not be readable.
func (j *job) dropExcluded(s *Side, page []tree.Entry) []tree.Entry {
	return slices.DeleteFunc(page, func(e tree.Entry) bool { return j.isExcluded(s, &e) })
}

// pathInA undoes pathInB.
func (j *job) pathInA(path string) string { return tree.Join(j.a.Top, j.b.relative(path)) }

// pathInB returns the path in b that stands for one in a.
func (j *job) pathInB(path string) string { return tree.Join(j.b.Top, j.a.relative(path)) }

// stat describes all of some paths. Once the job has stopped, they all have an error.
func (j *job) stat(s *Side, paths []string) (entries []tree.Entry) {
	for len(entries) < len(paths) && !j.stopped() {
		page, err := s.Stat(paths[len(entries):])
		if j.check(err) {
			entries = append(entries, page...)
		}
	}
	for _, path := range paths[len(entries):] {
		entries = append(entries, tree.Entry{Path: path, Err: context.Canceled})
	}
	return entries
}

// counterparts describes what b has in the place of each entry of a.
func (j *job) counterparts(page []tree.Entry) []tree.Entry {
	paths := make([]string, len(page))
	for i := range page {
		paths[i] = j.pathInB(page[i].Path)
	}
	return j.stat(j.b, paths)
}

// dropFailed reports and drops the entries of a that could not be described.
func (j *job) dropFailed(page []tree.Entry) []tree.Entry {
	return slices.DeleteFunc(page, func(e tree.Entry) bool {
		if len(e.Path)+len(j.b.Top) >= tree.MaxPath {
			return j.failed(j.a, e.Path, syscall.ENAMETOOLONG)
		}
		return j.failed(j.a, e.Path, e.Err)
	})
}

// descend visits the entries of a directory of a, beside the caller if a walker is free.
func (j *job) descend(dir string, visit func([]tree.Entry)) {
	j.walkers.startOrRun(func() {
		if !j.stopped() {
			j.failed(j.a, dir, j.a.List(dir, "", j.inParallel(visit)))
		}
	})
}

// inParallel lets free walkers take pages, so that one large directory keeps them all busy.
func (j *job) inParallel(visit func([]tree.Entry)) func([]tree.Entry) {
	return func(page []tree.Entry) { j.walkers.startOrRun(func() { visit(page) }) }
}
