package leader

import (
	"errors"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// treeStep is how many blocks a claim grows by. Cycling through them keeps
	// an old root readable for some dozens of commits.
	treeStep = 256
	// treeSlack covers the nodes that growing the claim dirties in its turn.
	treeSlack = 32
)

// treeSpace decides where tree nodes go. The tree records only which space is
// set aside for it; which of that is in use is found by walking it. So taking
// a block for a node never changes the tree.
type treeSpace struct {
	state *volume.State
	slot  *slot

	claimed  extent.Set // by this term
	writable extent.Set // claimed, and not in the durable tree
	unused   extent.Set // set aside, but neither claimed by this term nor in use
	// pendingFree is what the open batch has freed, which the durable state still uses.
	pendingFree []blockdev.Extent
	cursor      [2]blockdev.BlockNo // where to look next, for each of a node's two copies
	// mayFree is set when some of unused may be ready to go back to free space.
	mayFree bool
}

func newTreeSpace(state *volume.State, tree *btree.Reader, s *slot) (*treeSpace, error) {
	t := &treeSpace{state: state, slot: s, mayFree: true}
	for i, c := range s.seen {
		if volume.Slot(i) != s.index && c.Term >= state.Commit.Term {
			t.setAside(c.Space)
		}
	}
	t.unused.AddAll(slices.Collect(state.TreeSpace.All()))
	return t, tree.Walk(state.Commit.Root, func(ref btree.Ref) error {
		t.unused.Remove(blockdev.Extent{Start: ref.At, Count: 1})
		t.unused.Remove(blockdev.Extent{Start: ref.Copy, Count: 1})
		return nil
	})
}

// setAside records space that an earlier leader claimed but did not live to
// commit. If the adopted commit grants it to a member, no one was ever told.
func (t *treeSpace) setAside(claimed []blockdev.Extent) {
	owners := []*extent.Set{&t.state.Free[format.Meta]}
	for _, m := range t.state.Members {
		owners = append(owners, &m.Granted[format.Meta])
	}
	for _, e := range claimed {
		for _, owner := range owners {
			t.state.TreeSpace.AddAll(owner.Within(e))
			owner.Remove(e)
		}
	}
}

// retireClaims notes that the owners of some claims have stopped, and reports whether any is news.
func (t *treeSpace) retireClaims(which func(format.Claim) bool) (found bool) {
	for i, c := range t.slot.seen {
		retired := &t.state.Commit.Retired[i]
		if volume.Slot(i) != t.slot.index && c.Term > *retired && which(c) {
			*retired = c.Term
			t.mayFree = true
			found = true
		}
	}
	return found
}

// freeUnused frees a bounded part of the unused space. It keeps what is in the claim of
// an earlier leader that is not known to have stopped: one that was only paused may wake
// and write tree nodes there before it next reads the claims.
func (t *treeSpace) freeUnused() {
	if !t.mayFree {
		return
	}
	var unclaimed extent.Set
	unclaimed.AddAll(slices.Collect(t.unused.All()))
	for i, c := range t.slot.seen {
		if volume.Slot(i) != t.slot.index && c.Term > t.state.Commit.Retired[i] {
			unclaimed.RemoveAll(c.Space)
		}
	}
	freed := unclaimed.Take(unclaimed.Blocks(), maxStep, 1)
	t.unused.RemoveAll(freed)
	t.state.TreeSpace.RemoveAll(freed)
	t.state.Free[format.Meta].AddAll(freed)
	t.mayFree = unclaimed.Len() > 0
}

// writeNodes writes the tree's changed nodes, and returns the places that they leave.
func (t *treeSpace) writeNodes() ([]btree.Location, error) {
	for {
		need := uint64(2 * t.state.DirtyNodes())
		if t.writable.Blocks() >= need+treeSlack {
			break
		}
		grew, err := t.growClaim(need + treeStep)
		if err != nil {
			return nil, err
		}
		if grew {
			continue
		}
		if t.writable.Blocks() < need {
			return nil, errors.New("no metadata space is left for the leader's tree")
		}
		break
	}
	places := make([]btree.Location, t.state.DirtyNodes())
	for i := range places {
		places[i].At = t.next(&t.cursor[0])
	}
	for i := range places {
		places[i].Copy = t.next(&t.cursor[1])
	}
	return t.state.WriteTree(places)
}

// next takes the first writable block from the cursor on, wrapping round. There must be one.
func (t *treeSpace) next(cursor *blockdev.BlockNo) blockdev.BlockNo {
	at, found := *cursor, false
	for !found {
		for e := range t.writable.From(at) {
			at, found = max(at, e.Start), true
			break
		}
		if !found {
			at = 0
		}
	}
	t.writable.Remove(blockdev.Extent{Start: at, Count: 1})
	*cursor = at + 1
	return at
}

// growClaim claims more of the free space, and reports whether there was any. It leaves
// out what the open batch has freed: after a crash before the commit, the durable state
// would refer to segments that tree nodes had overwritten.
func (t *treeSpace) growClaim(blocks uint64) (bool, error) {
	if t.claimed.Len() > format.MaxClaimExtents/2 {
		t.shrinkClaim()
	}
	free := &t.state.Free[format.Meta]
	var held []blockdev.Extent
	for _, e := range t.pendingFree {
		held = append(held, free.Within(e)...)
		free.Remove(e)
	}
	more := free.Take(blocks, format.MaxClaimExtents-t.claimed.Len(), treeStep)
	free.AddAll(held)
	if len(more) == 0 {
		return false, nil
	}
	t.state.TreeSpace.AddAll(more)
	t.claimed.AddAll(more)
	t.writable.AddAll(more)
	// Keep the two copies of a node apart.
	t.cursor = [2]blockdev.BlockNo{more[0].Start, more[0].Start + blockdev.BlockNo(more[0].Count/2)}
	return true, t.slot.writeClaim(slices.Collect(t.claimed.All()))
}

// shrinkClaim makes room in the claim by dropping all but its longest unused runs.
// They stay set aside until after the next commit.
func (t *treeSpace) shrinkClaim() {
	runs := slices.SortedFunc(t.writable.All(), func(a, b blockdev.Extent) int { return int(b.Count) - int(a.Count) })
	keep := min(len(runs), format.MaxClaimExtents/2)
	t.claimed = extent.Set{}
	t.claimed.AddAll(runs[:keep])
	t.writable.RemoveAll(runs[keep:])
	t.unused.AddAll(runs[keep:])
	t.mayFree = true
}

// committed takes back the places of the nodes that a durable commit has replaced.
func (t *treeSpace) committed(places []btree.Location) {
	t.pendingFree = nil
	for _, p := range places {
		for _, at := range []blockdev.BlockNo{p.At, p.Copy} {
			e := blockdev.Extent{Start: at, Count: 1}
			if t.claimed.Contains(e) {
				t.writable.Add(e)
			} else {
				t.unused.Add(e)
				t.mayFree = true
			}
		}
	}
}
