// Package sublock is the leader's record of who may change which names of a shared
// directory, and which bytes of a shared file.
//
// An inode is shared while nodes hold its lock in concurrent mode. That time is a period. A
// sublock lasts to the end of its period, and is never revoked. A node that is refused one asks
// for the inode's ordinary lock, which has every node commit, and ends the period.
//
// So a period's record names every change since the period began, and a node that is granted a
// sublock knows that no other has touched those names or bytes since. Nothing here is stored
// or reported to the next leader, which has no record of the period and refuses everything.
//
// The package has no mutex and no clock.
package sublock

import (
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// maxSublocks bounds the memory of all periods together, to about 70 MiB.
	maxSublocks = 1 << 21
	// MaxAhead is the most ranges that one request is granted.
	MaxAhead = 512
	// narrowFor is how long after a conflict an inode's new periods grant only what is needed.
	narrowFor = time.Minute
)

// A Table has the periods of all shared inodes. The zero Table is empty.
type Table struct {
	periods map[format.Ino]*period
	// conflicts has the time of each inode's last one.
	conflicts map[format.Ino]time.Time
	sublocks  int
}

type period struct {
	// root came with the first grant.
	root *leaderpb.Root
	// narrow is set if nodes get no families of names, and no ranges ahead of their writes.
	narrow bool
	// start is the file as the first node to ask found it. No node can have changed it by then.
	start *leaderpb.FileState

	names map[uint64]format.MemberID
	// taken is the union of bytes. Both count bytes, not blocks.
	taken    extent.Set
	bytes    map[format.MemberID]*extent.Set
	sublocks int
}

// Begin starts a period. No node may have uncommitted changes to the inode, nor anything cached of it.
func (t *Table) Begin(ino format.Ino, root *leaderpb.Root, now time.Time) {
	t.End(ino)
	if t.periods == nil {
		t.periods, t.conflicts = map[format.Ino]*period{}, map[format.Ino]time.Time{}
	}
	maps.DeleteFunc(t.conflicts, func(_ format.Ino, at time.Time) bool { return now.Sub(at) > narrowFor })
	_, narrow := t.conflicts[ino]
	t.periods[ino] = &period{root: root, narrow: narrow, names: map[uint64]format.MemberID{}, bytes: map[format.MemberID]*extent.Set{}}
}

// End forgets an inode's period, if it has one.
func (t *Table) End(ino format.Ino) {
	if p := t.periods[ino]; p != nil {
		t.sublocks -= p.sublocks
		delete(t.periods, ino)
	}
}

// Shared yields the inodes that have a period.
func (t *Table) Shared() iter.Seq[format.Ino] { return maps.Keys(t.periods) }

// Lock answers a request from a node that holds the inode's lock in concurrent mode.
func (t *Table) Lock(req *leaderpb.SublockRequest, now time.Time) *leaderpb.SublockReply {
	ino, member := format.Ino(req.GetIno()), format.MemberID(req.GetMember())
	p := t.periods[ino]
	// A request can outlast its period, or come from a member that has been expelled. Its view of the file must not become the start.
	if p == nil || p.root.After(&leaderpb.Root{Term: req.GetTerm(), Number: req.GetNumber()}) || t.sublocks >= maxSublocks {
		return &leaderpb.SublockReply{}
	}
	if p.start == nil {
		p.start = req.GetFile()
	}
	reply := &leaderpb.SublockReply{Narrow: p.narrow, Start: p.start}
	if p.narrow && req.GetFamilies() {
		return reply
	}
	before := p.sublocks
	if len(req.GetNames()) > 0 {
		reply.Granted = p.lockNames(member, req.GetNames())
	} else {
		reply.Granted = p.lockRanges(member, req.GetRanges())
	}
	t.sublocks += p.sublocks - before
	if reply.Granted == 0 {
		t.conflicts[ino] = now
	}
	return reply
}

// lockNames grants names up to the first that is another node's, and returns how many.
func (p *period) lockNames(member format.MemberID, names []uint64) (granted uint32) {
	for _, name := range names {
		owner, taken := p.names[name]
		if taken && owner != member {
			break
		}
		if !taken {
			p.names[name] = member
			p.sublocks++
		}
		granted++
	}
	return granted
}

// lockRanges is lockNames for ranges of bytes.
func (p *period) lockRanges(member format.MemberID, r *leaderpb.Ranges) (granted uint32) {
	own, count := p.bytes[member], min(r.GetCount(), MaxAhead)
	if own == nil {
		own = new(extent.Set)
		p.bytes[member] = own
	}
	if p.narrow {
		count = min(count, 1)
	}
	for ; granted < count; granted++ {
		want, ok := r.At(granted)
		if !ok || slices.ContainsFunc(own.Missing(want), p.taken.Overlaps) {
			break
		}
		own.Add(want)
		p.taken.Add(want)
		p.sublocks++
	}
	return granted
}
