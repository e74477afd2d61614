package leader

import (
	"errors"
	"math"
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
	// maxClaimBlocks is the size from which a claim is cut back. It bounds what the next
	// leader must withhold, in ever smaller pieces, for as long as this one is lost.
	maxClaimBlocks = 16 * treeStep
)

// treeSpace decides where tree nodes go, and all else that the leader writes. They go to space that the tree records as set
// aside, so taking a block for a node never changes the tree.
type treeSpace struct {
	state *volume.State
	slot  *slot

	claimed  extent.Set // by this term
	writable extent.Set // claimed, and not in the durable tree
	unused   extent.Set // set aside, but neither claimed by this term nor in use
	withheld extent.Set // was unused, but is in the claim of a leader that may not have stopped
	// pendingFree is what the open batch has freed, which the durable state still uses.
	pendingFree []blockdev.Extent
	cursor      [2]blockdev.BlockNo // where to look next, for each of a node's two copies
	// certain is what certainBlocks has found in the open batch, or 0.
	certain uint64

	// log is claimed, and not writable. inherited is the last leader's, which the durable state still uses.
	log, inherited blockdev.Extent
	// returning is what the open batch has freed within the claim.
	returning []blockdev.Extent
}

func newTreeSpace(state *volume.State, s *slot) (*treeSpace, error) {
	t := &treeSpace{state: state, slot: s}
	for i, c := range s.seen {
		if volume.Slot(i) != s.index && c.Term >= state.Commit.Term {
			t.setAside(c.Space)
		}
	}
	t.unused.AddAll(slices.Collect(state.TreeSpace.All()))
	t.unused.RemoveAll(slices.Collect(state.NodesInTreeSpace().All()))
	t.inherited, state.Commit.Log = state.Commit.Log, blockdev.Extent{}
	if t.inherited.Count > 0 {
		t.unused.Remove(t.inherited)
	}
	return t, state.Err()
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
			found = true
		}
	}
	if found {
		t.unused.AddAll(slices.Collect(t.withheld.All()))
		t.withheld = extent.Set{}
	}
	return found
}

// spare returns how many more blocks than its nodes need the open batch is sure to find.
//
// A claim holds few extents, so where free space is in small pieces, one commit can write few
// nodes. Yet in a large tree each extent that is freed may change a node of its own. Such
// changes must therefore stop when nothing is spare, and go on after the commit. The first
// few are always allowed, so that there is progress. A tree with no index is small.
func (t *treeSpace) spare() uint64 {
	dirty := uint64(t.state.DirtyNodes())
	if dirty < maxInlineDirty || !t.state.Indexed() {
		return math.MaxUint64
	}
	if t.certain == 0 {
		t.certain = max(t.certainBlocks(), 1)
	}
	// Each node has two copies, and as many again may change before they are written.
	return t.certain - min(t.certain, 4*dirty)
}

// certainBlocks counts the long free runs that a claim has room for, less what the open batch has freed.
func (t *treeSpace) certainBlocks() uint64 {
	blocks := t.state.Free[format.Meta].LongBlocks(format.MaxClaimExtents / 2)
	for _, e := range t.pendingFree {
		blocks -= min(blocks, e.Count)
	}
	return blocks
}

// takeFirst removes the first run of a set, for a caller that is to free it. It does not
// if the tree has nothing spare.
func (t *treeSpace) takeFirst(set *extent.Set) (e blockdev.Extent, ok bool) {
	if set.Len() == 0 || t.spare() == 0 {
		return e, false
	}
	return set.Take(set.Blocks(), 1, 1)[0], true
}

// freeUnused frees a bounded part of the unused space. It keeps what is in the claim of
// an earlier leader that is not known to have stopped: one that was only paused may wake
// and write tree nodes there before it next reads the claims.
func (t *treeSpace) freeUnused() {
	if t.unused.Len() == 0 {
		return
	}
	for i, c := range t.slot.seen {
		if volume.Slot(i) == t.slot.index || c.Term <= t.state.Commit.Retired[i] {
			continue
		}
		for _, e := range c.Space {
			t.withheld.AddAll(t.unused.Within(e))
			t.unused.Remove(e)
		}
	}
	for range maxStep {
		e, ok := t.takeFirst(&t.unused)
		if !ok {
			return
		}
		t.state.TreeSpace.Remove(e)
		t.state.Free[format.Meta].Add(e)
	}
}

// writeNodes writes the tree's changed nodes, and returns the places that they leave.
func (t *treeSpace) writeNodes() ([]btree.Location, error) {
	for {
		need := uint64(2 * t.state.NodesToWrite())
		if err := t.state.Err(); err != nil {
			return nil, err
		}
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
		// The attempt may have changed more nodes.
		if t.writable.Blocks() < uint64(2*t.state.NodesToWrite()) {
			return nil, errors.New("no metadata space is left for the leader's tree")
		}
		break
	}
	places := make([]btree.Location, t.state.NodesToWrite())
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
	if t.claimed.Len() > format.MaxClaimExtents/2 || t.claimed.Blocks() > t.writable.Blocks()+maxClaimBlocks {
		if err := t.shrinkClaim(); err != nil {
			return false, err
		}
	}
	free := &t.state.Free[format.Meta]
	var held []blockdev.Extent
	for _, e := range t.pendingFree {
		held = append(held, free.Within(e)...)
		free.Remove(e)
	}
	pieces, good := format.MaxClaimExtents-t.claimed.Len(), uint64(treeStep)
	if t.state.Indexed() && free.LongBlocks(1) == 0 {
		good = blocks/uint64(pieces) + 1
	}
	more := free.Take(blocks, pieces, good)
	free.AddAll(held)
	if err := t.state.Err(); err != nil || len(more) == 0 {
		return false, err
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
//
// It writes the claim before any of them can be freed. A successor would take them from a member's pool.
func (t *treeSpace) shrinkClaim() error {
	runs := slices.SortedFunc(t.writable.All(), func(a, b blockdev.Extent) int { return int(b.Count) - int(a.Count) })
	keep := min(len(runs), format.MaxClaimExtents/2)
	t.claimed = extent.Set{}
	t.claimed.AddAll(runs[:keep])
	t.writable.RemoveAll(runs[keep:])
	t.unused.AddAll(runs[keep:])
	if t.log.Count > 0 {
		t.claimed.Add(t.log)
	}
	return t.slot.writeClaim(slices.Collect(t.claimed.All()))
}

// committed takes back the places of the nodes that a durable commit has replaced.
func (t *treeSpace) committed(places []btree.Location) {
	t.pendingFree, t.certain = nil, 0
	for _, e := range slices.Concat(volume.BlocksOf(places), t.returning) {
		t.writable.AddAll(t.claimed.Within(e))
		t.unused.AddAll(t.claimed.Missing(e))
	}
	if t.inherited.Count > 0 {
		t.unused.AddAll(t.state.TreeSpace.Within(t.inherited))
	}
	t.returning, t.inherited = nil, blockdev.Extent{}
}
