// Package intent keeps the generations of a node's write intents.
//
// A write in place can reach the device after its node has been expelled, when
// another node already uses the file. So a node records an intent in the inode
// before it writes to the file's blocks in place, and whoever finds the intent of
// a lost member moves those blocks before using them.
//
// Erasing an intent would cost one more write of the inode, under its lock, so that is never
// done. Instead each intent names a generation, and the node's record at the leader
// says which generations may still have writes in flight. A node that is lost
// therefore leaves behind only the intents of its last moments.
package intent

import (
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// Tick is how often a node calls Due.
const Tick = 500 * time.Millisecond

const (
	// lifetime is the number of generations after which an intent is void. It serves for the rest of its own and all of the next.
	lifetime = 3
	// generationTicks is the length of a generation.
	generationTicks = int(15 * time.Second / Tick)
	// idleTicks after a node's last overwrite, its intents are made void at once. While one is
	// in force, a crash leaves its range with no checksums that can be trusted.
	idleTicks = 4
)

// Generations are safe for concurrent use.
type Generations struct {
	mu      sync.Mutex
	current format.Generation
	// running counts the operations of the current generation and of the one before, by parity.
	running [2]int
	// lastUsed is the newest generation that any operation has been in.
	lastUsed format.Generation
	oldest   format.Generation
	// overwritten is the generation of the last overwrite.
	overwritten format.Generation
	// age and idle are the ticks since a generation was last due, and since that overwrite.
	age, idle int
}

// NewGenerations starts at generation 1.
func NewGenerations() *Generations { return &Generations{current: 1, oldest: 1} }

// Enter counts an operation as running in the current generation, until Leave.
func (g *Generations) Enter() format.Generation {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.running[g.current%2]++
	g.lastUsed = g.current
	return g.current
}

// Leave undoes an Enter.
func (g *Generations) Leave(entered format.Generation) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.running[entered%2]--
}

// NoteOverwrite records that a running operation relies on the range of an intent.
func (g *Generations) NoteOverwrite() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.overwritten, g.idle = g.current, 0
}

// Due counts a Tick, and returns how many generations should begin now.
func (g *Generations) Due() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.age++
	g.idle++
	switch {
	case g.overwritten >= g.oldest && g.idle >= idleTicks:
		g.age = 0
		return lifetime
	case g.age >= generationTicks:
		g.age = 0
		return 1
	}
	return 0
}

// Advance begins a generation, unless an operation of the one before the current is
// still running. It returns the oldest generation whose intents any operation can now rely on.
func (g *Generations) Advance() (relied format.Generation, ok bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	previous := g.current - 1
	if g.running[previous%2] > 0 {
		return 0, false
	}
	g.current++
	return previous, true
}

// Retire voids the generations before one, whose writes must all have reached the device.
// It reports whether any of them may have been used, so that the leader should be told.
func (g *Generations) Retire(oldest format.Generation) (used bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	used = oldest > g.oldest && g.lastUsed >= g.oldest
	g.oldest = max(g.oldest, oldest)
	return used
}

// Oldest returns the oldest generation that may have writes in flight.
func (g *Generations) Oldest() format.Generation {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.oldest
}

// Renew returns what an operation of a member, in a generation, may rely on of a
// stored intent. That is an empty range if the intent is another member's, or too old.
func Renew(stored format.Intent, self format.MemberID, entered format.Generation) format.Intent {
	if stored.Member != self || stored.Generation+1 < entered {
		stored = format.Intent{Member: self}
	}
	stored.Generation = entered
	return stored
}
