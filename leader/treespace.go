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
	seat  *seat

	claimed  extent.Set // by this term
	writable extent.Set // claimed, and not in the durable tree
	stray    extent.Set // set aside, but neither claimed by this term nor in use
	// fresh is what the open batch has freed, which the durable state still uses.
	fresh  []blockdev.Extent
	cursor [2]blockdev.BlockNo
	// untidy is set when some of stray may be ready to go back to free space.
	untidy bool
}

func newTreeSpace(state *volume.State, tree *btree.Reader, s *seat) (*treeSpace, error) {
	t := &treeSpace{state: state, seat: s, untidy: true}
	for slot, c := range s.seen {
		if volume.Slot(slot) != s.slot && c.Term >= state.Commit.Term {
			t.setAside(c.Space)
		}
	}
	t.stray.AddAll(slices.Collect(state.TreeSpace.All()))
	return t, tree.Walk(state.Commit.Root, func(ref btree.Ref) error {
		t.stray.Remove(blockdev.Extent{Start: ref.At, Count: 1})
		t.stray.Remove(blockdev.Extent{Start: ref.Copy, Count: 1})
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

// retire notes that the owners of some claims have stopped.
func (t *treeSpace) retire(which func(format.Claim) bool) (found bool) {
	for slot, c := range t.seat.seen {
		retired := &t.state.Commit.Retired[slot]
		if volume.Slot(slot) != t.seat.slot && c.Term > *retired && which(c) {
			*retired, t.untidy, found = c.Term, true, true
		}
	}
	return found
}

// tidy frees the stray space that no earlier leader might still write.
func (t *treeSpace) tidy() {
	if !t.untidy {
		return
	}
	var unclaimed extent.Set
	unclaimed.AddAll(slices.Collect(t.stray.All()))
	for slot, c := range t.seat.seen {
		if volume.Slot(slot) != t.seat.slot && c.Term > t.state.Commit.Retired[slot] {
			unclaimed.RemoveAll(c.Space)
		}
	}
	freed := unclaimed.Take(unclaimed.Blocks(), maxStep, 1)
	t.stray.RemoveAll(freed)
	t.state.TreeSpace.RemoveAll(freed)
	t.state.Free[format.Meta].AddAll(freed)
	t.untidy = unclaimed.Len() > 0
}

// write writes the tree's changed nodes, and returns the places that they leave.
func (t *treeSpace) write() ([]btree.Place, error) {
	for {
		need := uint64(2 * t.state.DirtyNodes())
		if t.writable.Blocks() >= need+treeSlack {
			break
		}
		if grew, err := t.grow(need + treeStep); err != nil {
			return nil, err
		} else if !grew && t.writable.Blocks() < need {
			return nil, errors.New("no metadata space is left for the leader's tree")
		} else if !grew {
			break
		}
	}
	places := make([]btree.Place, t.state.DirtyNodes())
	for i := range places {
		places[i].At = t.next(&t.cursor[0])
	}
	for i := range places {
		places[i].Copy = t.next(&t.cursor[1])
	}
	return t.state.WriteTree(places)
}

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

// grow claims more of the free space.
func (t *treeSpace) grow(blocks uint64) (bool, error) {
	if t.claimed.Len() > format.MaxClaimExtents/2 {
		t.narrow()
	}
	free := &t.state.Free[format.Meta]
	var held []blockdev.Extent
	for _, e := range t.fresh {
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
	return true, t.seat.extend(slices.Collect(t.claimed.All()))
}

// narrow makes room in the claim by dropping all but its longest unused runs.
// They stay set aside until after the next commit.
func (t *treeSpace) narrow() {
	runs := slices.SortedFunc(t.writable.All(), func(a, b blockdev.Extent) int { return int(b.Count) - int(a.Count) })
	keep := min(len(runs), format.MaxClaimExtents/2)
	t.claimed = extent.Set{}
	t.claimed.AddAll(runs[:keep])
	t.writable.RemoveAll(runs[keep:])
	t.stray.AddAll(runs[keep:])
	t.untidy = true
}

// vacate takes back the places that an acknowledged commit has left.
func (t *treeSpace) vacate(places []btree.Place) {
	t.fresh = nil
	for _, p := range places {
		for _, at := range []blockdev.BlockNo{p.At, p.Copy} {
			if e := (blockdev.Extent{Start: at, Count: 1}); t.claimed.Contains(e) {
				t.writable.Add(e)
			} else {
				t.stray.Add(e)
				t.untidy = true
			}
		}
	}
}
