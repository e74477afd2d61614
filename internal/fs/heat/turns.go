package heat

import (
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// A Turn is a file that is being staged whole to be changed, or that has been and
// is still in use. Other such files wait for it, if they would not fit beside it.
type Turn struct {
	Ino   format.Ino
	Bytes uint64
}

const (
	// A file's turn lapses while it goes unchanged for as long as staging it took, and at least minIdle.
	minIdle = time.Second
	// longestTurn ends the turn of a program that never stops writing.
	longestTurn = 10 * time.Minute
)

// A turn lasts until its file is closed on this node.
type turn struct {
	bytes uint64
	// staging counts the calls that are waiting for the file's bytes.
	staging         int
	staged, changed time.Time
	idle            time.Duration
}

func (t *turn) isActive(now time.Time) bool {
	return t.staging > 0 || now.Sub(t.changed) < t.idle && now.Sub(t.staged) < longestTurn
}

// Turns returns those that are active on this node.
func (h *Tracker) Turns() (active []Turn) {
	now := time.Now()
	h.mu.Lock()
	defer h.mu.Unlock()
	for ino, t := range h.turns {
		if t.isActive(now) {
			active = append(active, Turn{ino, t.bytes})
		}
	}
	return active
}

// A Ticket is one call's place among those that need a file whole. Until its turn
// begins the call does not keep the file from being released. Otherwise many
// calls, each with a part of its file online, could fill the device between them.
type Ticket struct {
	heat *Tracker
	Turn
	// dequeue is set while the call waits for its turn, and began while it has it.
	dequeue func()
	began   time.Time
}

// TakeTicket is for a call that is waiting for a file. It must be followed by End.
func (h *Tracker) TakeTicket(file Turn) *Ticket {
	t := &Ticket{heat: h, Turn: file}
	t.dequeue = t.heat.count(&t.heat.queued, 0, []format.Ino{t.Ino})
	return t
}

// Begin starts the turn.
func (t *Ticket) Begin() {
	h := t.heat
	h.mu.Lock()
	if h.turns == nil {
		h.turns = map[format.Ino]*turn{}
	}
	if h.turns[t.Ino] == nil {
		h.turns[t.Ino] = &turn{}
		h.turnCount.Add(1)
	}
	h.turns[t.Ino].bytes = t.Bytes
	h.turns[t.Ino].staging++
	h.mu.Unlock()
	t.dequeue()
	t.began = time.Now()
}

// Yield gives up a turn in which the file could not be staged, and waits for another.
func (t *Ticket) Yield() {
	// In this order, the file is never both kept online and without a turn that others can wait for.
	t.dequeue = t.heat.count(&t.heat.queued, 0, []format.Ino{t.Ino})
	t.stop(false)
}

// End ends the call's wait. If the file has been staged, its turn goes on while it is open.
func (t *Ticket) End(staged bool) {
	t.stop(staged)
	t.dequeue()
}

func (t *Ticket) stop(staged bool) {
	if t.began.IsZero() {
		return
	}
	h, now := t.heat, time.Now()
	h.mu.Lock()
	defer h.mu.Unlock()
	own := h.turns[t.Ino]
	own.staging--
	if staged {
		own.staged, own.changed, own.idle = now, now, max(minIdle, now.Sub(t.began))
	}
	t.began = time.Time{}
	if h.open[t.Ino].count == 0 || own.staged.IsZero() {
		h.endTurn(t.Ino)
	}
}

// endTurn leaves a turn for which a call is still staging. The caller holds the mutex.
func (h *Tracker) endTurn(ino format.Ino) {
	if t := h.turns[ino]; t != nil && t.staging == 0 {
		delete(h.turns, ino)
		h.turnCount.Add(-1)
	}
}

// Changed keeps a file's turn active, if it has one.
func (h *Tracker) Changed(ino format.Ino, now time.Time) {
	if h.turnCount.Load() == 0 {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if t := h.turns[ino]; t != nil {
		t.changed = now
	}
}
