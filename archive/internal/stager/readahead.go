package stager

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// The window of spans ahead of a reader doubles with each read that was foreseen, this often.
	maxStreak = 4
	// streakToStage is how many such reads it takes before what is read ahead is staged.
	streakToStage = 2
	// maxPackAhead is the most bytes that are read ahead from other files.
	maxPackAhead = 2 << 20
)

// serveRead stages the range of one read, and what is in memory of the spans that follow it.
func (s *Stager) serveRead(ctx context.Context, ino format.Ino, r format.Run) error {
	fileLock := &s.fileLocks[uint64(ino)%uint64(len(s.fileLocks))]
	requests, err := s.missing(ctx, fileLock, ino, r)
	if err != nil || len(requests) == 0 {
		return err
	}
	spans, err := s.acquire(ctx, requests)
	if err != nil {
		return err
	}
	defer func() {
		for _, sp := range spans {
			s.cache.release(sp)
		}
	}()
	for _, sp := range spans {
		if err := sp.wait(ctx); err != nil {
			return err
		}
	}
	fileLock.Lock()
	defer fileLock.Unlock()
	for i, w := range requests {
		if err := s.put(ctx, w, spans[i]); err != nil {
			return err
		}
	}
	if last := len(requests) - 1; !spans[last].readAheadStarted.Swap(true) {
		s.readAhead(ctx, requests[last], spans[last])
	}
	return nil
}

func (s *Stager) missing(ctx context.Context, fileLock *sync.Mutex, ino format.Ino, r format.Run) (requests []spanRequest, err error) {
	fileLock.Lock()
	defer fileLock.Unlock()
	for w, err := range s.offline(ctx, ino, r) {
		if err != nil {
			return nil, err
		}
		requests = append(requests, w)
	}
	return requests, nil
}

// readAhead starts on the second window after a span, and stages what has
// arrived of the first. Its failures are nobody's: they recur if the bytes are wanted.
func (s *Stager) readAhead(ctx context.Context, w spanRequest, sp *span) {
	if sp.streak == 0 && !s.followsOnline(ctx, w) {
		return
	}
	window := 2 << sp.streak
	next := s.following(ctx, w, sp.from, 2*window)
	absent := slices.DeleteFunc(slices.Clone(next), func(w spanRequest) bool { return s.cache.has(w.spanID) })
	if len(absent) >= len(next)/4 { // a few spans are not worth a fetch yet
		for batch := range batches(slices.Values(absent)) {
			s.startFetch(priorityOf(ctx), time.Now(), s.cache.addReadAhead(batch, min(sp.streak+1, maxStreak)))
		}
	}
	if sp.streak < streakToStage {
		return
	}
	for _, w := range next[:min(len(next), window)] {
		ahead := s.cache.acquireIfReady(w.spanID)
		if ahead == nil {
			return
		}
		err := s.put(inode.WithStageReason(ctx, inode.ToReadAhead), w, ahead)
		s.cache.release(ahead)
		if err != nil {
			return
		}
	}
}

// followsOnline tells a reader that may be sequential from one that jumps about.
func (s *Stager) followsOnline(ctx context.Context, w spanRequest) bool {
	if w.Offset == 0 {
		return true
	}
	ranges, _, err := s.files.Ranges(ctx, w.ino, w.Offset-1)
	return err == nil && len(ranges) > 0 && (!ranges[0].Offline || ranges[0].Offset >= w.Offset)
}

// following returns what is offline in the next spans of the file, and, where
// the file ends, of the next files in its object.
func (s *Stager) following(ctx context.Context, w spanRequest, from entryPosition, spans int) (next []spanRequest) {
	add := func(ino format.Ino, r format.Run) {
		for w, err := range s.offline(ctx, ino, r) {
			if err != nil || len(next) == spans {
				return
			}
			next = append(next, w)
		}
	}
	ahead := format.Run{Offset: w.End(), Length: uint64(spans) * spanSize}
	if w.End() < w.fileSize {
		add(w.ino, ahead)
	}
	if ahead.End() < w.fileSize {
		return next
	}
	refs, _ := s.catalog.Objects.Refs(ctx, from.object, from.entry+1, spans)
	var total uint64
	for _, ref := range refs {
		total += ref.Bytes
		if total > maxPackAhead || len(next) == spans {
			break
		}
		if ref.Ino != w.ino {
			add(ref.Ino, format.Run{Length: maxPackAhead})
		}
	}
	return next
}
