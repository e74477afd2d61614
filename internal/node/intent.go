package node

import (
	"context"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A node records an intent in an inode before it writes to the file's blocks in
// place; see package posix. It never goes back to erase one. Instead each intent
// names a generation, and the node's record at the leader says which generations
// may still have writes in flight. So a node that is lost leaves behind only the
// intents of its last moments.

// generationTime is the length of a generation. An intent serves for the rest of
// its own and all of the next, and is void after the third.
const generationTime = 15 * time.Second

type generations struct {
	mu      sync.Mutex
	current format.Generation
	// running counts the operations of the current generation and of the one before, by parity.
	running [2]int
	// lastUsed is the newest generation that any operation has been in.
	lastUsed format.Generation
	// oldest is what requests tell the leader.
	oldest format.Generation
}

func (g *generations) enter() format.Generation {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.running[g.current%2]++
	g.lastUsed = g.current
	return g.current
}

func (g *generations) leave(entered format.Generation) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.running[entered%2]--
}

// advance begins a generation, unless an operation of the one before the
// current is still running. It returns the oldest on which any can now rely.
func (g *generations) advance() (relied format.Generation, ok bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	previous := g.current - 1
	if g.running[previous%2] > 0 {
		return 0, false
	}
	g.current++
	return previous, true
}

// retire voids the generations before one, and reports whether any of them was used.
func (g *generations) retire(oldest format.Generation) (used bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	used = oldest > g.oldest && g.lastUsed >= g.oldest
	g.oldest = max(g.oldest, oldest)
	return used
}

func (g *generations) oldestIntent() uint64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	return uint64(g.oldest)
}

func (n *Node) generationLoop() error {
	for {
		if err := n.sleep(n.ctx, generationTime); err != nil {
			return err
		}
		if err := n.NextGeneration(n.ctx); err != nil {
			return err
		}
	}
}

// NextGeneration begins a generation of intents, and voids those that are too old to be used.
func (n *Node) NextGeneration(ctx context.Context) error {
	oldest, ok := n.generations.advance()
	if !ok {
		return nil
	}
	// Every operation that relied on an older intent has ended, but its writes
	// may still be in flight. The commit of that operation waits for them.
	if err := n.Sync(ctx); err != nil {
		return err
	}
	if !n.generations.retire(oldest) {
		return nil
	}
	return n.request(&wire.CommitRequest{})
}

// Renew returns what this node may rely on of a write-locked inode's intent, in
// the operation's generation. That is nothing if the intent is another's, or too old.
func (tx *Tx) Renew(stored format.Intent) format.Intent {
	if tx.generation == 0 {
		tx.generation = tx.node.generations.enter()
	}
	if stored.Member != tx.node.ID() || stored.Generation+1 < tx.generation {
		stored = format.Intent{Member: tx.node.ID()}
	}
	stored.Generation = tx.generation
	return stored
}

// Lost reports whether a member has been put out and is not known to have stopped.
//
// The answer is new enough for any file that the operation has locked. A lost
// member's locks are handed on only after the commit that records its loss, and
// each grant brings the newest root.
func (tx *Tx) Lost(id format.MemberID) bool { return tx.lostMember(id) != nil }

// AnyLost reports whether any member is Lost.
func (tx *Tx) AnyLost() bool { return len(tx.node.root.Load().GetLost()) > 0 }

// Abandoned reports whether writes may yet arrive under an intent, from a member that is lost.
func (tx *Tx) Abandoned(i format.Intent) bool {
	lost := tx.lostMember(i.Member)
	return lost != nil && uint64(i.Generation) >= lost.GetOldestIntent()
}

func (tx *Tx) lostMember(id format.MemberID) *wire.LostMember {
	for _, lost := range tx.node.root.Load().GetLost() {
		if lost.GetId() == uint64(id) {
			return lost
		}
	}
	return nil
}
