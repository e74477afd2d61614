package leader

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

const (
	// maxGrantExtents is the most extents in one grant.
	maxGrantExtents = 256
	// fewGrantExtents applies to data space instead, if the tree could not be sure to write a node for each.
	fewGrantExtents = 16
)

// An allocator moves space between the free sets, the members' pools and the tree. It
// also records which members are lost or gone, since that decides what may be reused.
// Only the commit goroutine uses it.
type allocator struct {
	vol   *volume.Volume
	state *volume.State
	tree  *treeSpace
	// lostLocks has what each lost member held for writing when it was expelled. A member
	// that is missing, as after a change of leader, may have held any inode.
	lostLocks map[format.MemberID]writeLocks
}

// writeLocks is a set of locks that were held for writing.
type writeLocks map[lock.Range]lock.KeySet

// usage counts pools as free, except those of lost members, which nobody can use.
func (a *allocator) usage(r format.Region) *leaderpb.Space {
	free := a.state.Free[r].Blocks()
	for _, m := range a.state.Members {
		if m.Status != format.Lost {
			free += m.Granted[r].Blocks()
		}
	}
	return &leaderpb.Space{Total: a.state.Region[r].Blocks(), Free: free}
}

// exchange takes back what a member returns, and tops up its pool. Space freed
// in this batch may be granted: the member hears of it only after the commit.
func (a *allocator) exchange(m *volume.Member, r format.Region, pool *leaderpb.PoolRequest) []blockdev.Extent {
	returned := blocks(pool.GetReturned())
	m.Granted[r].RemoveAll(returned)
	a.free(r, returned)

	free := a.state.Free[r].Blocks()
	if r == format.Meta {
		free -= min(free, a.treeReserve())
	}
	free -= min(free, pool.GetKeep())
	share := free / uint64(4*len(a.state.Members))
	want := min(free, max(pool.GetNeed(), min(pool.GetWant(), share)))
	pieces := maxGrantExtents
	switch {
	case want == 0:
	case r == format.Meta:
		want = min(want, a.tree.spare())
		a.tree.certain = 0
	case a.state.Indexed() && a.state.Free[r].LongBlocks(1) > 0 && a.tree.certainBlocks() < 8*maxGrantExtents:
		pieces = fewGrantExtents // Short runs are taken side by side, but long ones from anywhere.
	}
	granted := a.state.Free[r].Take(want, pieces, extent.LongRun)
	m.Granted[r].AddAll(granted)
	return granted
}

// treeReserve is the free metadata space that only the tree may take. It lets
// one commit rewrite much of the tree, and the next leader make its claim.
func (a *allocator) treeReserve() uint64 {
	reserve := leaderpb.MetaReserve(a.state.Region[format.Meta].Blocks())
	return min(reserve/4, treeStep+a.state.TreeBlocks())
}

// free returns extents to the free space. The leader writes tree nodes before the batch
// is durable, so metadata space is also noted as not yet fit for those.
func (a *allocator) free(r format.Region, extents []blockdev.Extent) {
	if r == format.Meta {
		var unclaimed []blockdev.Extent
		for _, e := range extents {
			unclaimed = append(unclaimed, a.tree.takeBack(e)...)
		}
		extents = unclaimed
		a.tree.pendingFree = append(a.tree.pendingFree, extents...)
	}
	for _, e := range extents {
		a.freeSet(r).Add(e)
	}
}

// freeSet returns the set that a freed extent goes to. That is the free space, unless the tree
// has nothing spare. It is then the pool of a member that has gone, whose records lie together
// in few nodes, and which reclaim frees bit by bit. If there is no such member, one is made up.
func (a *allocator) freeSet(r format.Region) *extent.Set {
	if a.tree.spare() > 0 {
		return &a.state.Free[r]
	}
	for _, m := range a.state.Members {
		if m.Status == format.Gone && m.FirstUnknownIno == 0 {
			return &m.Granted[r]
		}
	}
	m := &volume.Member{ID: a.state.Commit.NextMember, Member: format.Member{Status: format.Gone, OldestIntent: 1}}
	a.state.Commit.NextMember++
	a.state.PutMember(m)
	return &m.Granted[r]
}

// grow adds the new ends of the devices to the regions.
func (a *allocator) grow(sizes [format.Regions]uint64) {
	have := &a.state.Commit.DeviceBlocks
	var added [format.Regions]uint64
	for r := range added {
		added[r] = sizes[r] - min(sizes[r], have[r])
	}
	start := *have
	if !a.vol.Split() {
		// One device: share the new space out as the old was.
		meta, data := a.state.Region[format.Meta].Blocks(), a.state.Region[format.Data].Blocks()
		added[format.Meta] = uint64(float64(added[format.Data]) * float64(meta) / float64(meta+data))
		added[format.Data] -= added[format.Meta]
		start[format.Data] += added[format.Meta]
	}
	for r := range format.Regions {
		e := blockdev.Extent{Start: blockdev.BlockNo(start[r]), Count: added[r]}
		if e.Count > 0 {
			a.state.Region[r].Add(e)
			a.free(r, []blockdev.Extent{e})
		}
		have[r] = max(have[r], sizes[r])
	}
}

// freedDataSet returns the set that blocks freed from a file go to. If a lost member
// might still write to them, they join its pool, and so stay out of use. Otherwise its
// late write could land in another file. Inode 0 stands for a file that is not known.
//
// The node that frees blocks names the member that they are exposed to. The
// leader also withholds those of the files that a lost member is known to have
// had locked. Where that is not known, it withholds those of all files, but only
// while some member is of an earlier release of Scout, which records no intents.
func (a *allocator) freedDataSet(ino format.Ino, exposedTo format.MemberID) *extent.Set {
	if m := a.state.Members[exposedTo]; m != nil && m.Status == format.Lost {
		return &m.Granted[format.Data]
	}
	for id, m := range a.state.Members {
		if m.Status != format.Lost || ino >= m.FirstUnknownIno {
			continue
		}
		held, known := a.lostLocks[id]
		locked := held[inodeRange(uint64(ino))]
		mayHaveLocked := !known || ino == 0
		if ino != 0 && locked.Has(uint64(ino)) || mayHaveLocked && !a.allRecordIntents() {
			return &m.Granted[format.Data]
		}
	}
	return a.freeSet(format.Data)
}

// allRecordIntents reports whether every member, lost or not, records intents and heeds those of others.
func (a *allocator) allRecordIntents() bool {
	for _, m := range a.state.Members {
		if m.OldestIntent == 0 {
			return false
		}
	}
	return true
}

// markLost records that a member can commit no more, but may still write to the device.
// held is what it had locked for writing, or nil if that is not known.
func (a *allocator) markLost(m *volume.Member, held writeLocks) {
	m.Status = format.Lost
	// It cannot have heard of an inode whose number is handed out from now on.
	m.FirstUnknownIno = format.Ino(a.state.Commit.NextNumber)
	a.state.PutMember(m)
	if held != nil {
		a.lostLocks[m.ID] = held
	}
}

// markGone records that a member will never write again, as a node or as a leader.
func (a *allocator) markGone(m *volume.Member) {
	m.Failed = m.Failed || m.Status != format.Gone && a.vol.Super.Features.Has(format.FeatureDataChecksums)
	m.Status = format.Gone
	a.state.PutMember(m)
	delete(a.lostLocks, m.ID)
	a.tree.retireClaims(func(c format.Claim) bool { return c.Nonce == m.Nonce })
}

// markAllGone records that no earlier leader and no member will write again.
func (a *allocator) markAllGone() {
	a.tree.retireClaims(func(format.Claim) bool { return true })
	for _, m := range a.state.Members {
		a.markGone(m)
	}
}

// reclaim takes back a bounded part of the space of members that have gone, and reports whether any is left.
func (a *allocator) reclaim() (more bool) {
	for id, m := range a.state.Members {
		if m.Status != format.Gone {
			continue
		}
		for r := range format.Regions {
			a.reclaimFrom(m, r)
		}
		if m.Granted[format.Meta].Len()+m.Granted[format.Data].Len() > 0 {
			return true
		}
		if !m.Failed {
			a.state.DeleteMember(id)
		}
	}
	return false
}

func (a *allocator) reclaimFrom(m *volume.Member, r format.Region) {
	for range maxStep {
		e, ok := a.tree.takeFirst(&m.Granted[r])
		switch {
		case !ok:
			return
		case r == format.Data && m.FirstUnknownIno != 0:
			// It was lost, so its pool may hold withheld blocks that another lost member could write.
			a.freedDataSet(0, 0).Add(e)
		default:
			a.free(r, []blockdev.Extent{e})
		}
	}
}
