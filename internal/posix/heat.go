package posix

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/internal/config/coolness"
	"github.com/scout-archive/scout/internal/volume/format"
)

// heatFiles is at least how many closed files a node remembers, and half the most.
const heatFiles = 1 << 16

// heat is what a node has seen of the use of files. It is kept in memory, so
// that reading costs no commit, and the agent comes for it when space is short.
type heat struct {
	mu   sync.Mutex
	open map[Ino]opening
	// held has the files that programs keep online, and needed those that a call is waiting to have whole.
	held, needed map[Ino]int
	// queued counts, of the calls in needed, those that wait for their turn; see Ticket.
	queued map[Ino]int
	turns  map[Ino]*turn
	// turnCount is the length of turns, so that most writes need not take the mutex.
	turnCount atomic.Int32
	// waiting counts the calls that wait for the agent.
	waiting int
	closes  recent[time.Time]
	// histories has what the agent has yet to take.
	histories recent[coolness.History]
}

type opening struct {
	count int
	// since is zero for a file that was empty, whose writing is no sign that it will be read.
	since time.Time
}

// recent is a map that forgets the half that was written longest ago.
type recent[V time.Time | coolness.History] struct{ newer, older map[Ino]V }

func (r *recent[V]) get(ino Ino) V {
	if v, ok := r.newer[ino]; ok {
		return v
	}
	return r.older[ino]
}

func (r *recent[V]) set(ino Ino, v V) {
	if r.newer == nil || len(r.newer) == heatFiles {
		r.newer, r.older = map[Ino]V{}, r.newer
	}
	r.newer[ino] = v
	delete(r.older, ino)
}

func (h *heat) opened(a *Attr) {
	if a.Type() != format.Regular {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open == nil {
		h.open = map[Ino]opening{}
	}
	o := h.open[a.Ino]
	o.count++
	if o.since.IsZero() && a.Size > 0 {
		o.since = time.Now()
	}
	h.open[a.Ino] = o
}

func (h *heat) closed(ino Ino) {
	h.mu.Lock()
	defer h.mu.Unlock()
	o := h.open[ino]
	o.count--
	if o.count > 0 {
		h.open[ino] = o
		return
	}
	delete(h.open, ino)
	h.endTurn(ino)
	if o.since.IsZero() {
		return
	}
	now, history := time.Now(), h.histories.get(ino)
	history.Add(o.since, now.Sub(o.since))
	h.histories.set(ino, history)
	h.closes.set(ino, now)
}

// Hold keeps the agent from releasing files, until the returned function is
// called, unless a reader or a writer would otherwise be refused for lack of space.
func (fs *FS) Hold(inos ...Ino) (letGo func()) {
	return fs.heat.count(&fs.heat.held, 0, slices.Clone(inos))
}

// awaiting notes a call that waits for the agent. The files that it needs are released for nobody.
func (h *heat) awaiting(needed ...Ino) (done func()) { return h.count(&h.needed, 1, needed) }

func (h *heat) count(counts *map[Ino]int, calls int, inos []Ino) (undo func()) {
	add := func(delta int) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.waiting += calls * delta
		if *counts == nil {
			*counts = map[Ino]int{}
		}
		for _, ino := range inos {
			(*counts)[ino] += delta
			if (*counts)[ino] == 0 {
				delete(*counts, ino)
			}
		}
	}
	add(1)
	return sync.OnceFunc(func() { add(-1) })
}

// Use is what some nodes have seen of the use of files.
type Use struct {
	Open, Held, Needed []Ino
	// Waiting is set if a reader or a writer is waiting for the agent.
	Waiting   bool
	Histories map[Ino]coolness.History
}

// Use returns the files that are open or held on this node, and with take, the opens since those were last taken.
func (fs *FS) Use(take bool) Use {
	h := &fs.heat
	h.mu.Lock()
	u := Use{
		Open: slices.Collect(maps.Keys(h.open)), Held: slices.Collect(maps.Keys(h.held)), Needed: slices.Collect(maps.Keys(h.needed)),
		Waiting: h.waiting > 0,
	}
	u.Needed = slices.DeleteFunc(u.Needed, func(ino Ino) bool { return h.needed[ino] <= h.queued[ino] })
	var taken recent[coolness.History]
	if take {
		taken, h.histories = h.histories, taken
	}
	h.mu.Unlock()
	u.Histories = taken.newer
	maps.Copy(u.Histories, taken.older)
	return u
}

// OpenWithin says of each file whether it has been open on this node in the last stretch of time.
func (fs *FS) OpenWithin(inos []Ino, d time.Duration) []bool {
	h := &fs.heat
	h.mu.Lock()
	defer h.mu.Unlock()
	open, since := make([]bool, len(inos)), time.Now().Add(-d)
	for i, ino := range inos {
		closed := h.closes.get(ino)
		open[i] = h.open[ino].count > 0 || !closed.IsZero() && !closed.Before(since)
	}
	return open
}
