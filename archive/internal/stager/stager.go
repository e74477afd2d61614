// Package stager brings offline data back to the device.
//
// It works in spans: the bytes of one version of a file within one aligned MiB.
// A span never changes, so requests that need the same one share a fetch, and
// one that was fetched ahead cannot go stale. No byte is in a span until the
// checksum of its frame has been verified.
//
// Read-ahead fills memory only. A span reaches the device only while a request
// is being served, so nothing is staged behind the back of a later release, and
// no reader waits for a repo on behalf of bytes that it did not ask for.
//
// Programs that wait come before all other requests, and within each kind users
// are served in rotation; see fairSemaphore.
package stager

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/recall"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// batchesAhead is how many fetches a long request keeps going while it writes.
	batchesAhead = 5
	// maxFetches is how many batches are being read from repos at once.
	// Of those, readerFetches are kept for programs that wait.
	maxFetches, readerFetches = 20, 4
)

// DefaultStallTimeout is how long a reader waits for repos that send nothing.
const DefaultStallTimeout = 14 * time.Second

// A Stager serves all the requests of one agent.
type Stager struct {
	// RecordsNothing keeps the damage that reads meet out of the catalogue. Set it before the first request.
	RecordsNothing bool

	ctx          context.Context // of fetches, which outlive the request that began them
	catalog      *catalog.Catalog
	cluster      *cluster.View
	commits      *node.Committer
	files        fs.Session
	agents       *recall.Agents
	policies     *policy.Source
	stallTimeout time.Duration
	log          *slog.Logger

	cache    cache
	health   health
	fetching *fairSemaphore
	tasks    sync.WaitGroup
	// fileLocks keep a file's readers waiting while spans that are in memory are
	// written. One that came back early would take the file's lock, at the price
	// of a commit.
	fileLocks [64]sync.Mutex
}

// New returns a stager that works until ctx ends. A request fails once it has
// gone for timeout without a byte from any repo, unless a repo expects its
// failure to pass. Then the request waits, for up to outageTimeout.
func New(ctx context.Context, m *member.Member, policies *policy.Source, timeout time.Duration, log *slog.Logger) *Stager {
	s := &Stager{
		ctx: ctx, catalog: m.Catalog, cluster: m.Cluster, commits: m.Node.Commits, files: m.Files.Maintenance(), agents: m.Agents,
		policies: policies, stallTimeout: timeout, log: log,
		fetching: newFairSemaphore(maxFetches, readerFetches),
	}
	s.cache.init()
	s.tasks.Go(func() { s.cache.expireLoop(ctx) })
	return s
}

// Wait returns once the stager has stopped. Its context has ended, and no request is running.
func (s *Stager) Wait() { s.tasks.Wait() }

// Range returns once a range of a file is online.
func (s *Stager) Range(ctx context.Context, ino format.Ino, r format.Run) error {
	ctx = withUrgency(ctx)
	r.Offset = min(r.Offset, format.MaxFileSize)
	r.Length = min(r.Length, format.MaxFileSize-r.Offset)
	var err error
	if r.Length <= inode.MaxIO+blockdev.BlockSize {
		err = s.serveRead(ctx, ino, r)
	} else {
		err = s.stageAll(ctx, []format.Ino{ino}, r)[ino]
	}
	if errors.Is(err, inode.ErrVersionMoved) {
		return ctx.Err() // the bytes are no longer wanted, and the caller will look again
	}
	return err
}

// Files brings whole files online from the repos, durably.
func (s *Stager) Files(ctx context.Context, inos []format.Ino) ([]error, error) {
	capacity, err := s.cluster.Capacity(ctx)
	if err != nil {
		return nil, err
	}
	ordered, oversize := s.inObjectOrder(ctx, inos, capacity)
	failed := s.stageWhole(ctx, ordered)
	for _, ino := range oversize {
		failed[ino] = recall.ErrOversize
	}
	failures := make([]error, len(inos))
	for i, ino := range inos {
		if !errors.Is(failed[ino], inode.ErrVersionMoved) { // a file that has been written is online
			failures[i] = failed[ino]
		}
	}
	return failures, cmp.Or(ctx.Err(), s.commits.Sync(ctx))
}

// inObjectOrder sets aside the files with more than room bytes of data.
func (s *Stager) inObjectOrder(ctx context.Context, inos []format.Ino, room uint64) (ordered, oversize []format.Ino) {
	inos = slices.Compact(slices.Sorted(slices.Values(inos)))
	starts := make(map[format.Ino]entryPosition, len(inos))
	for _, ino := range inos {
		// A file that fails here fails again when it is staged.
		if a, err := s.files.Stat(ctx, ino); err == nil && a.OfflineBytes > 0 && a.OfflineBytes+a.OnlineBytes > room {
			oversize = append(oversize, ino)
		} else if err == nil && a.OfflineBytes > 0 {
			from, _ := s.catalog.Copies.Source(ctx, ino, a.DataVersion, format.Run{Length: 1})
			if len(from.Parts) > 0 {
				starts[ino] = entryPosition{from.Parts[0].Object, from.Parts[0].Entry}
			}
		}
	}
	slices.SortStableFunc(inos, func(a, b format.Ino) int { return starts[a].compare(starts[b]) })
	return slices.DeleteFunc(inos, func(ino format.Ino) bool { return slices.Contains(oversize, ino) }), oversize
}

// stageWhole looks a second time. A release that was under way before the files
// were held can take the part of one that the first pass found online.
func (s *Stager) stageWhole(ctx context.Context, inos []format.Ino) map[format.Ino]error {
	whole := format.Run{Length: format.MaxFileSize}
	failed := s.stageAll(ctx, inos, whole)
	again := slices.DeleteFunc(slices.Clone(inos), func(ino format.Ino) bool {
		a, err := s.files.Stat(ctx, ino)
		if err == nil && a.OfflineBytes > 0 && errors.Is(failed[ino], inode.ErrVersionMoved) {
			delete(failed, ino) // it has been truncated, and is still wanted
		}
		return failed[ino] != nil || err != nil || a.OfflineBytes == 0
	})
	maps.Copy(failed, s.stageAll(ctx, again, whole))
	return failed
}

// stageAll stages the same range of each file, in order, and returns the failures.
func (s *Stager) stageAll(ctx context.Context, inos []format.Ino, r format.Run) map[format.Ino]error {
	var mu sync.Mutex
	failed := map[format.Ino]error{}
	// ok notes a file's first failure, and reports whether it has had none.
	ok := func(ino format.Ino, err error) bool {
		mu.Lock()
		defer mu.Unlock()
		if err != nil && failed[ino] == nil {
			failed[ino] = err
		}
		return failed[ino] == nil
	}
	all := func(yield func(spanRequest) bool) {
		for _, ino := range inos {
			for w, err := range s.offline(ctx, ino, r) {
				if !ok(ino, err) {
					break
				}
				if !yield(w) {
					return
				}
			}
		}
	}
	s.each(ctx, all, func(w spanRequest, sp *span, err error) {
		if ok(w.ino, err) {
			ok(w.ino, s.put(ctx, w, sp))
		}
	})
	return failed
}

// each fetches spans, some batches ahead, and passes them to use in order.
func (s *Stager) each(ctx context.Context, requests iter.Seq[spanRequest], use func(spanRequest, *span, error)) {
	type claimed struct {
		requests []spanRequest
		spans    []*span
		err      error
	}
	queue := make(chan claimed, batchesAhead-1)
	go func() {
		defer close(queue)
		for batch := range batches(requests) {
			spans, err := s.acquire(ctx, batch)
			queue <- claimed{batch, spans, err}
		}
	}()
	for c := range queue {
		for i, w := range c.requests {
			if c.err != nil {
				use(w, nil, c.err)
				continue
			}
			use(w, c.spans[i], c.spans[i].wait(ctx))
			s.cache.release(c.spans[i])
		}
	}
}

// put stages what is wanted of a span that is ready.
func (s *Stager) put(ctx context.Context, w spanRequest, sp *span) error {
	for _, r := range w.runs {
		data, err := sp.bytes(r)
		if err = cmp.Or(ctx.Err(), err); err != nil {
			return err
		}
		if err := s.catalog.Residency.Stage(ctx, w.ino, w.version, data, r.Offset); err != nil {
			return err
		}
	}
	return nil
}

// Fill reads from the archive those pieces that failed with ErrOffline, and
// stages nothing. The files have the given sizes. No piece crosses a multiple of MaxIO.
func (s *Stager) Fill(ctx context.Context, pieces []filedata.ReadRequest, size func(i int) uint64) {
	var offline []*filedata.ReadRequest
	var requests []spanRequest
	for i := range pieces {
		switch p := &pieces[i]; {
		case !errors.Is(p.Err, filedata.ErrOffline):
		case s.agents.HeldOutside(ctx, p.Ino):
			p.Err = s.agents.FillOutside(ctx, p)
		default:
			offline = append(offline, p)
			requests = append(requests, newSpanRequest(p.Ino, p.Version, size(i), p.Run))
		}
	}
	if len(requests) == 0 {
		return
	}
	s.each(ctx, slices.Values(requests), func(_ spanRequest, sp *span, err error) {
		var data []byte
		if err == nil && sp.cutSince {
			err = inode.ErrVersionMoved
		}
		if err == nil {
			data, err = sp.bytes(offline[0].Run)
		}
		copy(offline[0].Data, data)
		offline[0].Err = nil
		if err != nil {
			offline[0].Err = fmt.Errorf("read its offline data: %w", err)
		}
		offline = offline[1:]
	})
}
