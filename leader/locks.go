package leader

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/leader/internal/sublock"
	"github.com/scout-archive/scout/lock"
)

// A lockServer connects the lock table to the members' sessions. It is guarded by memberTable.mu.
//
// It also passes on open references. A member reports the inodes that it has open when it
// gives up their locks, and each grant lists those that other members have open. Whoever
// removes the last name of such an inode must leave it as an orphan.
type lockServer struct {
	table   *lock.Table
	members map[format.MemberID]*member // the memberTable's
	root    *atomic.Pointer[published]  // the committer's

	sublocks sublock.Table
}

func newLockServer(members map[format.MemberID]*member, root *atomic.Pointer[published]) *lockServer {
	s := &lockServer{members: members, root: root}
	s.table = lock.NewTable(s)
	s.table.Separate(leaderpb.SpaceInode)
	return s
}

// Grant sends a grant for the table, and adds the current root. The last holder committed
// before it released, so the root has all that was written under the lock.
func (s *lockServer) Grant(to lock.Owner, asked lock.Request, added lock.RangeRights) {
	s.beginPeriod(asked, &added)
	grant := &leaderpb.Grant{Asked: leaderpb.FromLockRequest(asked), Added: leaderpb.FromRangeRights(added)}
	for id, m := range s.members {
		if set := m.openRefs[added.Range]; set != nil && lock.Owner(id) != to {
			grant.OpenElsewhere = slices.AppendSeq(grant.OpenElsewhere, set.IDs(added.Range))
		}
	}
	if m := s.members[format.MemberID(to)]; m != nil {
		delete(m.waiting, asked)
		grant.Root = s.root.Load().rootFor(m)
		m.post(&leaderpb.ToMember{Body: &leaderpb.ToMember_Grant{Grant: grant}})
	}
}

// Revoke sends a revocation for the table. A holder that is not connected keeps the lock
// until it connects again or is expelled.
func (s *lockServer) Revoke(from lock.Owner, w lock.Request) {
	s.members[format.MemberID(from)].post(&leaderpb.ToMember{Body: &leaderpb.ToMember_Revoke{Revoke: leaderpb.FromLockRequest(w)}})
}

func (s *lockServer) request(m *member, want lock.Request) {
	m.waiting[want] = time.Now()
	s.table.Request(lock.Owner(m.id), want)
}

// offer saves the readers of a directory a round trip for the file that is new in it.
func (s *lockServer) offer(o *leaderpb.Offer) {
	request := func(ino uint64, mode lock.Mode) lock.Request {
		return lock.Request{Key: lock.Key{Space: leaderpb.SpaceInode, ID: ino}, Mode: mode}
	}
	for id, m := range s.members {
		// A node that usually writes after reading asks to write at once.
		waits := slices.ContainsFunc(o.GetAwaited(), func(ino uint64) bool {
			return !m.waiting[request(ino, lock.Read)].IsZero() || !m.waiting[request(ino, lock.Write)].IsZero()
		})
		if waits && m.session != nil && !m.removed {
			s.table.Request(lock.Owner(id), request(o.GetNext(), lock.Read))
		}
	}
}

// release records the open references before it releases the locks. The table grants them
// again at once, and a grant that lacked a reference would let an open file be freed.
func (s *lockServer) release(m *member, released lock.RangeRights, open []uint64) {
	for _, ino := range open {
		m.openRefs.add(ino)
	}
	s.table.Release(lock.Owner(m.id), released)
	if released.Rights[lock.Concurrent] != (lock.KeySet{}) {
		s.endPeriods()
	}
}

// reset replaces a member's locks and open references with those that it reports, and
// forgets its requests. As in release, the references come first.
func (s *lockServer) reset(m *member, hello *leaderpb.Hello) {
	m.openRefs, m.waiting = nil, map[lock.Request]time.Time{}
	for _, ino := range hello.GetOpenRefs() {
		m.openRefs.add(ino)
	}
	held := make([]lock.RangeRights, len(hello.GetHeld()))
	for i, h := range hello.GetHeld() {
		held[i] = h.Lock()
	}
	s.table.Reset(lock.Owner(m.id), held)
}

// heldForWriting never returns nil.
func (s *lockServer) heldForWriting(id format.MemberID) writeLocks {
	held := writeLocks{}
	for _, h := range s.table.Held(lock.Owner(id)) {
		held[h.Range] = h.Rights[lock.Write]
	}
	return held
}

// An inodeSet holds inode numbers by the range of their locks. The zero value is empty.
type inodeSet map[lock.Range]*lock.KeySet

func inodeRange(ino uint64) lock.Range { return lock.Key{Space: leaderpb.SpaceInode, ID: ino}.Range() }

func (s *inodeSet) add(ino uint64) {
	if *s == nil {
		*s = inodeSet{}
	}
	r := inodeRange(ino)
	if (*s)[r] == nil {
		(*s)[r] = &lock.KeySet{}
	}
	(*s)[r].Add(ino)
}

func (s *inodeSet) remove(ino uint64) {
	r := inodeRange(ino)
	if set := (*s)[r]; set != nil {
		set.Remove(ino)
		if *set == (lock.KeySet{}) {
			delete(*s, r)
		}
	}
}

func (s *inodeSet) has(ino uint64) bool {
	set := (*s)[inodeRange(ino)]
	return set != nil && set.Has(ino)
}
