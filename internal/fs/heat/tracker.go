// Package heat tracks which files are in use on one node, so that an agent which is short
// of space releases others. It keeps all of that in memory: reading a file costs no commit.
package heat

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

// Tracker is what a node has seen of the use of files. It is kept in memory, so
// that reading costs no commit, and the agent comes for it when space is short.
type Tracker struct {
	mu   sync.Mutex
	open map[format.Ino]opening
	// held has the files that programs keep online, and needed those that a call is waiting to have whole.
	held, needed map[format.Ino]int
	// queued counts, of the calls in needed, those that wait for their turn; see Ticket.
	queued map[format.Ino]int
	turns  map[format.Ino]*turn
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
type recent[V time.Time | coolness.History] struct{ newer, older map[format.Ino]V }

func (r *recent[V]) get(ino format.Ino) V {
	if v, ok := r.newer[ino]; ok {
		return v
	}
	return r.older[ino]
}

func (r *recent[V]) set(ino format.Ino, v V) {
	if r.newer == nil || len(r.newer) == heatFiles {
		r.newer, r.older = map[format.Ino]V{}, r.newer
	}
	r.newer[ino] = v
	delete(r.older, ino)
}

// Opened notes an open of a regular file that has a size.
func (h *Tracker) Opened(ino format.Ino, size uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open == nil {
		h.open = map[format.Ino]opening{}
	}
	o := h.open[ino]
	o.count++
	if o.since.IsZero() && size > 0 {
		o.since = time.Now()
	}
	h.open[ino] = o
}

// Closed notes a close. The last one ends the file's turn, and adds to its history.
func (h *Tracker) Closed(ino format.Ino) {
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

// KeepOnline keeps the agent from releasing files, until the returned function is
// called, unless a reader or a writer would otherwise be refused for lack of space.
func (h *Tracker) KeepOnline(inos ...format.Ino) (letGo func()) {
	return h.count(&h.held, 0, slices.Clone(inos))
}

// Awaiting notes a call that waits for the agent. The files that it needs are released for nobody.
func (h *Tracker) Awaiting(needed ...format.Ino) (done func()) { return h.count(&h.needed, 1, needed) }

func (h *Tracker) count(counts *map[format.Ino]int, calls int, inos []format.Ino) (undo func()) {
	add := func(delta int) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.waiting += calls * delta
		if *counts == nil {
			*counts = map[format.Ino]int{}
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
	Open, Held, Needed []format.Ino
	// Waiting is set if a reader or a writer is waiting for the agent.
	Waiting   bool
	Histories map[format.Ino]coolness.History
}

// Use returns the files that are open or held on this node, and with take, the opens since those were last taken.
func (h *Tracker) Use(take bool) Use {
	h.mu.Lock()
	u := Use{
		Open: slices.Collect(maps.Keys(h.open)), Held: slices.Collect(maps.Keys(h.held)), Needed: slices.Collect(maps.Keys(h.needed)),
		Waiting: h.waiting > 0,
	}
	u.Needed = slices.DeleteFunc(u.Needed, func(ino format.Ino) bool { return h.needed[ino] <= h.queued[ino] })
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
func (h *Tracker) OpenWithin(inos []format.Ino, d time.Duration) []bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	open, since := make([]bool, len(inos)), time.Now().Add(-d)
	for i, ino := range inos {
		closed := h.closes.get(ino)
		open[i] = h.open[ino].count > 0 || !closed.IsZero() && !closed.Before(since)
	}
	return open
}
