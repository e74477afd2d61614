package agent

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/stagequeue"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// searchBeyond is how far beyond its window the reader of a list is looked for.
	searchBeyond = 256
	// listCalls is how many requests to stage a list has running. Neighbours in
	// one object share a request, up to callBytes.
	listCalls = 32
	callBytes = 8 << 20
	// The windows of all lists together take at most one part in windowShare of the data region.
	windowShare = 3
	// searchOverlap is how far each look for the reader overlaps the last, for a node that did not answer.
	searchOverlap = time.Minute
	// The reader is looked for less often the longer that it has stood still.
	minSearchPause, maxSearchPause = 5 * time.Millisecond, 500 * time.Millisecond
)

// watchLists sees that each list has a lookahead.
func (p *prestager) watchLists() (more bool, err error) {
	lists, err := p.catalog.StageQueue.Lists(p.ctx)
	for _, l := range lists {
		p.lists.start(&p.tasks, l.ID, func() {
			a := &lookahead{prestager: p, list: l, window: map[format.Ino]*windowFile{}, passed: map[format.Ino]time.Time{}}
			a.began = slices.MinFunc([]time.Time{l.Since, time.Now()}, time.Time.Compare)
			if err := a.run(); !errors.Is(err, stagequeue.ErrNoList) && !p.ended() {
				p.log.Warn("could not stage ahead of a reader; will try again", slog.Uint64("uid", uint64(l.UID)), slog.String("error", err.Error()))
			}
		})
	}
	return false, err
}

// A lookahead keeps a window of files staged ahead of one list's reader.
type lookahead struct {
	*prestager
	list   format.StageList
	window map[format.Ino]*windowFile
	// began is when the list was stored, or no later than now if its host's clock is ahead.
	began time.Time
	// searched is when the reader was last looked for, and moved when it was last found to have gone on.
	searched, moved time.Time
	// passed has the files that the reader has reached lately. If one comes again
	// in the list, that it has been opened tells nothing.
	passed map[format.Ino]time.Time
	pruned time.Time

	calls   sync.WaitGroup
	calling atomic.Int32
	failure atomic.Pointer[string] // not yet stored
}

// A windowFile is a file in the window, which is held online.
type windowFile struct {
	bytes        uint64
	allowRelease func()
}

// run returns stagequeue.ErrNoList once the list is read, dropped or given up.
func (a *lookahead) run() error {
	ctx, stop := context.WithCancel(inode.WithRequester(a.ctx, inode.Requester{UID: a.list.UID}))
	defer a.calls.Wait()
	defer stop()
	defer a.keepOnly(nil)
	for a.moved = time.Now(); ; {
		if err := a.step(ctx); err != nil {
			return err
		}
		if !sleep(ctx, min(max(time.Since(a.moved)/16, minSearchPause), maxSearchPause)) {
			return ctx.Err()
		}
	}
}

func (a *lookahead) step(ctx context.Context) error {
	list, unread, err := a.catalog.StageQueue.Unread(ctx, a.list.ID, int(a.list.Ahead)+searchBeyond)
	if err != nil {
		return err
	}
	a.list = list
	reached, err := a.findReader(ctx, unread)
	if err != nil {
		return err
	}
	if len(unread) == 0 || reached == 0 && time.Since(list.Moved) > list.Idle {
		return cmp.Or(a.catalog.StageQueue.DropList(ctx, list.ID), stagequeue.ErrNoList)
	}
	if cause := *cmp.Or(a.failure.Swap(nil), new("")); reached > 0 || cause != "" {
		if err := a.catalog.StageQueue.Advance(ctx, list.ID, list.Next+uint64(reached), cause); err != nil {
			return err
		}
	}
	unread = unread[reached:]
	return a.fill(ctx, unread[:min(len(unread), int(list.Ahead))])
}

// findReader returns how many of the next files the reader has opened or skipped.
// Beyond the window it takes two neighbours to tell the reader from someone else.
func (a *lookahead) findReader(ctx context.Context, unread []format.Ino) (reached int, err error) {
	now, since := time.Now(), slices.MaxFunc([]time.Time{a.began, a.searched.Add(-searchOverlap)}, time.Time.Compare)
	opened, err := a.agents.Opened(ctx, unread, since)
	if err != nil {
		return 0, err
	}
	a.searched = now
	if now.Sub(a.pruned) > searchOverlap {
		a.pruned = now
		maps.DeleteFunc(a.passed, func(_ format.Ino, at time.Time) bool { return at.Add(searchOverlap).Before(since) })
	}
	seen := make(map[format.Ino]bool, len(unread))
	for i, ino := range unread {
		opened[i] = opened[i] && !seen[ino] && a.passed[ino].IsZero()
		seen[ino] = true
		if opened[i] && (i < int(a.list.Ahead) || opened[i-1]) {
			reached = i + 1
			a.moved = now
		}
	}
	for _, ino := range unread[:reached] {
		a.passed[ino] = now
	}
	return reached, nil
}

// keepOnly lets go of the files that have left the window.
func (a *lookahead) keepOnly(window []format.Ino) {
	kept := make(map[format.Ino]*windowFile, len(window))
	for _, ino := range window {
		if file := a.window[ino]; file != nil {
			kept[ino] = file
			delete(a.window, ino)
		}
	}
	for _, file := range a.window {
		file.allowRelease()
	}
	a.window = kept
}

// fill holds the files of the window, as far as space allows, and has those that are new to it staged.
func (a *lookahead) fill(ctx context.Context, window []format.Ino) error {
	a.keepOnly(window)
	usage, err := a.cluster.Usage(ctx)
	if err != nil {
		return err
	}
	most := usage.Data.Total / windowShare
	var used uint64
	var next stageCall
	defer func() { a.call(ctx, next) }()
	for _, ino := range window {
		if a.window[ino] == nil {
			bytes, at, err := a.measure(ctx, ino, most)
			if err != nil || a.calling.Load() >= listCalls || used > 0 && used+bytes > most/uint64(max(a.lists.count(), 1)) {
				return err
			}
			a.window[ino] = (&windowFile{bytes, func() {}})
			if bytes > 0 {
				a.window[ino].allowRelease = a.heat.KeepOnline(ino)
			}
			if at.Bytes > 0 && !next.add(at) {
				a.call(ctx, next)
				next = stageCall{[]format.Ino{ino}, at.Affinity, at.Bytes}
			}
		}
		used += a.window[ino].bytes
	}
	return nil
}

// measure returns nothing for a file that is gone, or too large for any window, which is left to its reader.
func (a *lookahead) measure(ctx context.Context, ino format.Ino, most uint64) (bytes uint64, at format.Stage, err error) {
	attr, err := a.files.Stat(ctx, ino)
	if bytes = attr.Blocks * blockdev.BlockSize; err == nil && bytes <= most {
		at, err = a.catalog.StageQueue.Locate(ctx, ino)
	}
	if errors.Is(err, syscall.ESTALE) || bytes > most {
		return 0, format.Stage{}, nil
	}
	return bytes, at, err
}

// A stageCall is neighbours in a list that lie in one object.
type stageCall struct {
	inos     []format.Ino
	affinity uint32
	bytes    uint64
}

func (c *stageCall) add(at format.Stage) bool {
	if len(c.inos) == 0 || at.Affinity != c.affinity || c.bytes+at.Bytes > callBytes {
		return false
	}
	c.inos = append(c.inos, at.Ino)
	c.bytes += at.Bytes
	return true
}

// call stages files in the background, on whichever agent their reader would ask.
// A failure is not tried again: the reader does that.
func (a *lookahead) call(ctx context.Context, c stageCall) {
	if len(c.inos) == 0 {
		return
	}
	a.calling.Add(1)
	a.calls.Go(func() {
		defer a.calling.Add(-1)
		failures, err := a.agents.StageFiles(ctx, c.inos)
		if err = cmp.Or(err, cmp.Or(failures...)); err != nil && !errors.Is(err, syscall.ESTALE) {
			a.failure.Store(new(err.Error()))
		}
	})
}
