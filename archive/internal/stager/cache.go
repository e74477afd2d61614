package stager

import (
	"context"
	"fmt"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// Requests and read-ahead have separate memory, so that no request waits for read-ahead.
	// One long request holds up to 48 MiB, which leaves room for another user's.
	demandBudget = 80 << 20
	aheadBudget  = 64 << 20
	// readerBudget is the part of demandBudget that is kept for programs that wait.
	readerBudget = 16 << 20
	// aheadTTL is how long a span that was read ahead waits for its reader.
	aheadTTL = 10 * time.Second
)

var buffers = sync.Pool{New: func() any { return new([spanSize]byte) }}

type budget interface{ Release(amount int64) }

// A span is the verified bytes of a spanID, or a promise of them.
type span struct {
	spanID
	// streak is how many sequential reads in a row led to reading this one ahead; 0 if it was asked for.
	streak int
	// readAheadStarted is set by the one request that reads ahead from here.
	readAheadStarted atomic.Bool
	budget           budget

	// The fetch owns these until it closes ready.
	ready chan struct{}
	data  []byte
	runs  []format.Run // where data is good; the rest is holes
	from  entryPosition
	err   error
	// cutSince is set if the file had been cut again, so that data has zeros in place of some of the version's bytes.
	cutSince bool

	// The cache's mutex guards these. The fetch has a reference, and so has the
	// cache itself while expires is set.
	refs    int
	expires time.Time
}

func (sp *span) wait(ctx context.Context) error {
	select {
	case <-sp.ready:
		return sp.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (sp *span) succeeded() bool {
	select {
	case <-sp.ready:
		return sp.err == nil
	default:
		return false
	}
}

// bytes returns a run of the file, all of which the copy must hold.
func (sp *span) bytes(r format.Run) ([]byte, error) {
	i := sort.Search(len(sp.runs), func(i int) bool { return sp.runs[i].End() >= r.End() })
	if i == len(sp.runs) || sp.runs[i].Offset > r.Offset {
		return nil, sp.blameTruncate(fmt.Errorf("the copy has a hole among bytes %d to %d, where the file has data; run scoutctl check", r.Offset, r.End()))
	}
	return sp.data[r.Offset-sp.Offset:][:r.Length], nil
}

// blameTruncate puts a failure down to a later cut, if there was one. The caller then looks at the file again.
func (sp *span) blameTruncate(err error) error {
	if err != nil && sp.cutSince {
		return inode.ErrVersionMoved
	}
	return err
}

// The cache holds spans while they are fetched, used, or expected to be.
type cache struct {
	demand *fairSemaphore
	ahead  *semaphore.Weighted

	mu    sync.Mutex
	spans map[spanID]*span
}

func (c *cache) init() {
	c.demand = newFairSemaphore(demandBudget, readerBudget)
	c.ahead = semaphore.NewWeighted(aheadBudget)
	c.spans = map[spanID]*span{}
}

// add makes a span, whose memory has been taken from budget. The caller holds the mutex.
func (c *cache) add(id spanID, budget budget) *span {
	sp := &span{spanID: id, budget: budget, ready: make(chan struct{}), refs: 2}
	c.spans[id] = sp
	return sp
}

// acquire returns a span for each request, to be released, and those that the caller must fetch.
func (c *cache) acquire(ctx context.Context, requests []spanRequest) (spans, missing []*span, err error) {
	var unused int64
	for _, w := range requests {
		unused += w.cost()
	}
	if err := c.demand.acquire(ctx, priorityOf(ctx), unused); err != nil {
		return nil, nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, w := range requests {
		sp := c.spans[w.spanID]
		if sp != nil {
			sp.ref()
		} else {
			sp = c.add(w.spanID, c.demand)
			missing = append(missing, sp)
			unused -= w.cost()
		}
		spans = append(spans, sp)
	}
	c.demand.Release(unused)
	return spans, missing, nil
}

func (sp *span) ref() {
	if sp.expires.IsZero() {
		sp.refs++
	}
	sp.expires = time.Time{}
}

// acquireIfReady returns a span, to be released, if that needs no waiting.
func (c *cache) acquireIfReady(id spanID) *span {
	c.mu.Lock()
	defer c.mu.Unlock()
	sp := c.spans[id]
	if sp == nil || !sp.succeeded() {
		return nil
	}
	sp.ref()
	return sp
}

func (c *cache) has(id spanID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.spans[id] != nil
}

// addReadAhead returns spans that the caller must fetch, as far as memory allows.
func (c *cache) addReadAhead(requests []spanRequest, streak int) (missing []*span) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, w := range requests {
		if c.spans[w.spanID] != nil {
			continue
		}
		if !c.ahead.TryAcquire(w.cost()) {
			break
		}
		sp := c.add(w.spanID, c.ahead)
		sp.streak = streak
		sp.expires = time.Now().Add(aheadTTL)
		missing = append(missing, sp)
	}
	return missing
}

// finish ends the fetch of a span. A failure is not remembered: the next read tries again.
func (c *cache) finish(sp *span, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	sp.err = err
	if err != nil {
		c.forget(sp)
		c.cancelExpiry(sp)
	}
	close(sp.ready)
	c.unref(sp)
}

// abandonUnwanted reports whether no request waits for a span that is being
// fetched. If so, none can join it any more, and the fetch may fail it.
func (c *cache) abandonUnwanted(sp *span) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cancelExpiry(sp)
	if sp.refs > 1 {
		return false
	}
	c.forget(sp)
	return true
}

// forget leaves alone a newer span for the same bytes.
func (c *cache) forget(sp *span) {
	if c.spans[sp.spanID] == sp {
		delete(c.spans, sp.spanID)
	}
}

func (c *cache) release(sp *span) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unref(sp)
}

// cancelExpiry stops expecting a reader for a span.
func (c *cache) cancelExpiry(sp *span) {
	if !sp.expires.IsZero() {
		sp.expires = time.Time{}
		c.unref(sp)
	}
}

func (c *cache) unref(sp *span) {
	sp.refs--
	if sp.refs > 0 {
		return
	}
	c.forget(sp)
	if sp.data != nil && sp.pooled() {
		buffers.Put((*[spanSize]byte)(sp.data[:spanSize]))
	}
	sp.data = nil
	sp.budget.Release(sp.cost())
}

// buffer returns the first bytes of the span's memory, which may be more than the span has, up to spanSize.
func (sp *span) buffer(length uint64) []byte {
	switch {
	case sp.data != nil:
	case sp.pooled():
		sp.data = buffers.Get().(*[spanSize]byte)[:sp.Length]
	default:
		sp.data = make([]byte, sp.Length)
	}
	sp.data = slices.Grow(sp.data, int(length-min(length, sp.Length)))
	return sp.data[:length]
}

func (c *cache) expireLoop(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			c.expire(now)
		}
	}
}

func (c *cache) expire(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, sp := range c.spans {
		if sp.expires.Before(now) {
			c.cancelExpiry(sp)
		}
	}
}
