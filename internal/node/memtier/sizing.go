package memtier

import (
	"context"
	"fmt"
	"sync"
	"time"
)

const (
	// MaxLimit is the largest tier, in bytes.
	MaxLimit = 8 << 40

	pollInterval = 200 * time.Millisecond
	// stallBackoff is how long after a stall the tier does not grow.
	stallBackoff = 10 * time.Second
	// lingerTime is how long after the last Put free pages are kept, if the host can
	// spare them. Getting a page from the kernel can cost more than reading it.
	lingerTime = 10 * time.Second
	// shrinkStep is how many pages go under one hold of the mutex, so that reads go on meanwhile.
	shrinkStep = 4096
)

// A Gauge says how many more bytes the process could take without leaving others
// short, or if negative, how many it should give back; and whether programs have
// been stalling for want of memory since it was last asked.
type Gauge func() (spare int64, stalled bool)

// A sizer keeps the tier to what the host can spare.
type sizer struct {
	gauge     Gauge
	stop      context.CancelFunc
	done      sync.WaitGroup
	growAfter timestamp
}

// New returns a tier that holds up to limit bytes, as far as the gauge allows. With 0 it is off.
func New(limit int64, gauge Gauge) (*Tier, error) {
	if limit < 0 || limit > MaxLimit || limit > 0 && limit < PageSize {
		return nil, fmt.Errorf("the memory tier cannot have %d bytes; give it from 4 KiB to 8 TiB, or 0 to turn it off", limit)
	}
	if limit == 0 {
		return new(Tier), nil
	}
	t := &Tier{limit: int(limit / PageSize), started: time.Now(), files: map[uint64]*file{}}
	var err error
	t.arena, err = newArena(t.limit)
	if err != nil {
		return nil, fmt.Errorf("reserve addresses for a memory tier of %d bytes: %w; give it less", limit, err)
	}
	t.history = newHistory(t.limit)
	for i := range t.queues {
		head := &t.queues[i].head
		head.prev, head.next = head, head
	}
	ctx, stop := context.WithCancel(context.Background())
	t.sizer.gauge, t.sizer.stop = gauge, stop
	t.adjust()
	t.sizer.done.Go(func() { t.watch(ctx) })
	return t, nil
}

func (t *Tier) watch(ctx context.Context) {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			t.adjust()
		case <-ctx.Done():
			return
		}
	}
}

// adjust asks the gauge, and sets how much the tier may hold.
func (t *Tier) adjust() {
	t.mu.Lock()
	resident, allowed := t.arena.resident(), t.allowed
	t.mu.Unlock()
	spare, stalled := t.sizer.gauge()
	target := resident + int(min(spare/PageSize, int64(t.limit)))
	switch now := t.now(); {
	case stalled:
		// A stall does not say how much is wanted. Four in a row take all.
		target, t.sizer.growAfter = min(target, resident-max(resident/2, t.limit/8+1)), now+stallBackoff
	case now < t.sizer.growAfter:
		target = min(target, allowed)
	}
	t.resize(min(max(target, 0), t.limit))
}

// resize drops what is over a size, and returns free pages to the kernel.
func (t *Tier) resize(pages int) {
	for more := true; more; {
		t.mu.Lock()
		t.allowed = pages
		for t.arena.used > pages && len(t.arena.warm) < shrinkStep && t.victim() != nil {
			t.drop(t.victim())
		}
		surplus := len(t.arena.warm)
		if t.now()-t.lastPut < lingerTime {
			surplus = min(surplus, max(t.arena.resident()-pages, 0))
		}
		more = surplus >= shrinkStep
		t.arena.trim(min(surplus, shrinkStep))
		t.mu.Unlock()
	}
}

// Close gives back all the memory. Calls that come later find the tier empty.
func (t *Tier) Close() error {
	if t.limit == 0 {
		return nil
	}
	t.sizer.stop()
	t.sizer.done.Wait()
	t.resize(0)
	for t.Stats().Size > 0 {
		time.Sleep(time.Millisecond) // a copy is under way
		t.resize(0)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.arena.close()
}
