package leader

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

// grantPieces is the most extents in one grant.
const grantPieces = 256

// exchange takes back what a member returns, and tops up its pool. Space freed
// in this batch may be granted: the member hears of it only after the commit.
func (l *leader) exchange(m *volume.Member, r format.Region, pool *wire.PoolRequest) []blockdev.Extent {
	returned := blocks(pool.GetReturned())
	m.Granted[r].RemoveAll(returned)
	l.free(r, returned)

	free := l.state.Free[r].Blocks()
	if r == format.Meta {
		free -= min(free, l.treeReserve())
	}
	free -= min(free, pool.GetKeep())
	share := free / uint64(4*len(l.state.Members))
	want := min(free, max(pool.GetNeed(), min(pool.GetWant(), share)))
	granted := l.state.Free[r].Take(want, grantPieces, 256)
	m.Granted[r].AddAll(granted)
	return granted
}

// treeReserve is the free metadata space that only the tree may take. It lets
// one commit rewrite much of the tree, and the next leader make its claim.
func (l *leader) treeReserve() uint64 {
	reserve := wire.MetaReserve(l.state.Region[format.Meta].Blocks())
	return min(reserve/4, treeStep+l.state.TreeSpace.Blocks())
}

func (l *leader) free(r format.Region, extents []blockdev.Extent) {
	l.state.Free[r].AddAll(extents)
	if r == format.Meta {
		l.space.fresh = append(l.space.fresh, extents...)
	}
}

// grow adds the new ends of the devices to the regions.
func (l *leader) grow(sizes [format.Regions]uint64) {
	have := &l.state.Commit.DeviceBlocks
	var added [format.Regions]uint64
	for r := range added {
		added[r] = sizes[r] - min(sizes[r], have[r])
	}
	start := *have
	if !l.Volume.Split() {
		// One device: share the new space out as the old was.
		meta, data := l.state.Region[format.Meta].Blocks(), l.state.Region[format.Data].Blocks()
		added[format.Meta] = uint64(float64(added[format.Data]) * float64(meta) / float64(meta+data))
		added[format.Data] -= added[format.Meta]
		start[format.Data] += added[format.Meta]
	}
	for r := range format.Regions {
		if e := (blockdev.Extent{Start: blockdev.BlockNo(start[r]), Count: added[r]}); e.Count > 0 {
			l.state.Region[r].Add(e)
			l.free(r, []blockdev.Extent{e})
		}
		have[r] = max(have[r], sizes[r])
	}
}

// dataHome returns where blocks freed from a file go. If a lost member might
// still write to them, they join its pool, and so stay out of use. Inode 0
// stands for a file that is not known.
//
// The node that frees blocks names the member that they are exposed to. The
// leader also withholds those of the files that a lost member is known to have
// had locked. It must suspect all files only for the sake of an earlier release.
func (l *leader) dataHome(ino format.Ino, exposedTo format.MemberID) *extent.Set {
	if m := l.state.Members[exposedTo]; m != nil && m.Standing == format.Lost {
		return &m.Granted[format.Data]
	}
	for id, m := range l.state.Members {
		if m.Standing != format.Lost || ino >= m.Horizon {
			continue
		}
		held, known := l.suspect[id]
		locked := held[inodeRange(uint64(ino))]
		inDoubt := !known || ino == 0
		if ino != 0 && locked.Has(uint64(ino)) || inDoubt && !l.allRecordIntents() {
			return &m.Granted[format.Data]
		}
	}
	return &l.state.Free[format.Data]
}

// allRecordIntents reports whether every member, lost or not, records intents and heeds those of others.
func (l *leader) allRecordIntents() bool {
	for _, m := range l.state.Members {
		if m.OldestIntent == 0 {
			return false
		}
	}
	return true
}

// reclaim takes back a bounded part of the space of members that have gone.
func (l *leader) reclaim() {
	for id, m := range l.state.Members {
		if m.Standing != format.Gone {
			continue
		}
		meta, data := &m.Granted[format.Meta], &m.Granted[format.Data]
		l.free(format.Meta, meta.Take(meta.Blocks(), maxStep, 1))
		home := &l.state.Free[format.Data]
		if m.Horizon != 0 {
			home = l.dataHome(0, 0) // it was lost, and may hold blocks that another lost member could write
		}
		home.AddAll(data.Take(data.Blocks(), maxStep, 1))
		if meta.Len()+data.Len() > 0 {
			return
		}
		l.state.DeleteMember(id)
	}
}
