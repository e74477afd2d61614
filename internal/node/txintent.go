package node

import (
	"context"

	"github.com/scout-archive/scout/internal/node/intent"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Package intent says how intents guard files against a lost member's late writes.

func (n *Node) generationLoop() error {
	for {
		if err := n.life.sleep(n.life.ctx, intent.Tick); err != nil {
			return err
		}
		for range n.generations.Due() {
			if err := n.NextGeneration(n.life.ctx); err != nil {
				return err
			}
		}
	}
}

// NextGeneration begins a generation of intents, and voids those that are too old to be used.
func (n *Node) NextGeneration(ctx context.Context) error {
	oldest, ok := n.generations.Advance()
	if !ok {
		return nil
	}
	// Every operation that relied on an older intent has ended, but its writes may still be in
	// flight. If the leader heard now that those intents are void, and this node were then lost,
	// such a write could land in a file that others trust. The commit of that operation waits for them.
	if err := n.Commits.Sync(ctx); err != nil {
		return err
	}
	if !n.generations.Retire(oldest) {
		return nil
	}
	return n.space.request(&leaderpb.CommitRequest{}) // every request carries the oldest generation
}

// RenewIntent returns what this node may rely on of a write-locked inode's intent, in the operation's
// generation. That is nothing if the intent is another's, or too old. It stays good until the operation ends.
func (tx *Tx) RenewIntent(stored format.Intent) format.Intent {
	if tx.generation == 0 {
		tx.generation = tx.Node.generations.Enter()
	}
	return intent.Renew(stored, tx.Node.ID(), tx.generation)
}

// NoteOverwrite follows RenewIntent in an operation that relies on the intent's range.
func (tx *Tx) NoteOverwrite() { tx.Node.generations.NoteOverwrite() }

// MemberLost reports whether a member has been expelled and is not known to have stopped.
//
// The answer is new enough for any file that the operation has locked. A lost
// member's locks are handed on only after the commit that records its loss, and
// each grant brings the newest root.
func (tx *Tx) MemberLost(id format.MemberID) bool { return tx.Node.Root().ListsAsLost(id) }

// AnyMemberLost reports whether any member is lost.
func (tx *Tx) AnyMemberLost() bool { return len(tx.Node.Root().GetLost()) > 0 }

// IntentAbandoned reports whether writes may yet arrive under an intent, from a member that is lost.
func (tx *Tx) IntentAbandoned(i format.Intent) bool { return tx.Node.Root().Abandoned(i) }

// Root returns the newest commit that the node has heard of. It must not be changed.
func (n *Node) Root() *leaderpb.Root { return n.roots.newest.Load().Root }

// ForgetFailed has the leader forget a failed member. Each of its interrupted intents must have been resolved, durably.
func (n *Node) ForgetFailed(id format.MemberID) error {
	return n.space.request(&leaderpb.CommitRequest{Settled: []uint64{uint64(id)}})
}
