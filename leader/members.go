package leader

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A memberTable is what the leader knows of its members beyond their records on the
// device: who is connected, and what each holds.
type memberTable struct {
	life     *lifetime
	root     *atomic.Pointer[published] // the committer's
	log      *slog.Logger
	requests atomic.Uint64 // counts calls and lock requests

	mu        sync.Mutex // guards the rest, every member, and the relay
	byID      map[format.MemberID]*member
	locks     *lockServer
	fileLocks fileLockServer
	recovered bool          // every member of the last term has reported or been fenced
	changed   chan struct{} // closed and replaced when a member comes, goes or has synced
	lastSync  uint64        // the id of the last SyncOrder
}

// A member is one node in the memberTable. Its id and record never change.
type member struct {
	id       format.MemberID
	record   format.Member
	session  *session // nil between connections
	reported bool     // it has told this leader what it holds
	silence  int      // ticks since its last ping
	hung     bool     // since that ping, it has said that its path to the device hangs
	removed  bool     // it has left, or has been expelled
	fencing  bool     // it has been expelled, and its locks have not yet been handed on
	openRefs inodeSet
	waiting  map[lock.Request]time.Time // its lock requests that have yet to be granted, and since when
	synced   uint64                     // the last SyncOrder that it has carried out
}

// departed reports whether the member has been removed and holds nothing any more.
func (m *member) departed() bool { return m.removed && !m.fencing }

// post sends a message if the member is connected. Otherwise the message is dropped, and
// the member's next Hello sets both sides straight. m may be nil.
func (m *member) post(d *leaderpb.ToMember) {
	if m != nil && m.session != nil {
		m.session.outbox.Post(d)
	}
}

// endSession tells a connected member that it is a member no longer.
func (m *member) endSession() {
	if m.session != nil {
		m.session.end(errExpelled)
		m.session = nil
	}
}

// newMemberTable lists the members that state records as active. None has reported yet.
func newMemberTable(life *lifetime, state *volume.State, root *atomic.Pointer[published], log *slog.Logger) *memberTable {
	t := &memberTable{life: life, root: root, log: log, byID: map[format.MemberID]*member{}, changed: make(chan struct{})}
	t.locks = newLockServer(t.byID, root)
	for id, m := range state.Members {
		if m.Status == format.Active {
			t.byID[id] = &member{id: id, record: m.Member}
		}
	}
	return t
}

// findOrAdd returns the member for an active record. One that is not in the table has
// joined in this term, so it holds no lock of an earlier leader's and need not report.
func (t *memberTable) findOrAdd(record *volume.Member) *member {
	t.mu.Lock()
	defer t.mu.Unlock()
	m := t.byID[record.ID]
	if m == nil {
		m = &member{id: record.ID, record: record.Member, reported: true}
		t.byID[m.id] = m
	}
	return m
}

// leave drops a member whose last commit is durable. If it is being expelled at the same
// time, the fencer drops it.
func (t *memberTable) leave(id format.MemberID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if m := t.byID[id]; m != nil && !m.removed {
		t.drop(m)
	}
}

// drop hands on all that a member held. The device must already record that the member
// can commit no more. The caller holds mu.
func (t *memberTable) drop(m *member) {
	m.removed, m.fencing = true, false
	m.openRefs, m.waiting = nil, nil
	m.endSession()
	t.locks.table.Reset(lock.Owner(m.id), nil)
	t.locks.endPeriods()
	t.fileLocks.reset(m.id, nil)
	t.checkRecovered()
}

// checkRecovered starts granting locks once it is known who holds which. The caller holds mu.
//
// Locks are not stored, and members keep theirs through a change of leader. So until each
// member has reported what it holds, or has been expelled for good, any lock that this
// leader granted might already be another node's.
func (t *memberTable) checkRecovered() {
	defer t.notify()
	for _, m := range t.byID {
		if !m.reported && !m.departed() {
			return
		}
	}
	if !t.recovered {
		t.recovered = true
		t.locks.table.Resume()
		t.fileLocks.resume()
	}
}

// notify wakes the callers of await. The caller holds mu.
func (t *memberTable) notify() {
	close(t.changed)
	t.changed = make(chan struct{})
}

// await returns once ready, which runs under mu, reports true.
func (t *memberTable) await(ctx context.Context, ready func() bool) error {
	for {
		t.mu.Lock()
		ok := ready()
		changed := t.changed
		t.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return status.FromContextError(ctx.Err()).Err()
		case <-t.life.ctx.Done():
			return t.life.unavailable()
		}
	}
}

// takePings returns the pings that have not been answered, and forgets them.
func (t *memberTable) takePings() map[*session]uint64 {
	pings := map[*session]uint64{}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, m := range t.byID {
		if s := m.session; s != nil && s.ping != 0 {
			pings[s] = s.ping
			s.ping = 0
		}
	}
	return pings
}

// syncAll has every member commit. One that connects again is told again, since the order
// may have been lost with its session. One that does not is waited for until it is expelled.
func (t *memberTable) syncAll(ctx context.Context, returnPools bool) (*published, error) {
	type order struct {
		session *session
		id      uint64
	}
	sent := map[*member]order{}
	err := t.await(ctx, func() bool {
		done := true
		for _, m := range t.byID {
			if m.session != nil && sent[m].session != m.session {
				t.lastSync++
				sent[m] = order{m.session, t.lastSync}
				m.post(&leaderpb.ToMember{Body: &leaderpb.ToMember_Sync{Sync: &leaderpb.SyncOrder{Id: t.lastSync, ReturnPools: returnPools}}})
			}
			if !m.departed() && (sent[m].id == 0 || m.synced < sent[m].id) {
				done = false
			}
		}
		return done
	})
	return t.root.Load(), err
}

// whoHasOpen says which members other than asker have an open reference to an inode. It
// waits for recovery, because a member that has yet to report may have one, and a wrong
// answer would let the asker free a file that is still open.
func (t *memberTable) whoHasOpen(ctx context.Context, asker format.MemberID, ino uint64) (answer *leaderpb.OpenAnswer, err error) {
	err = t.await(ctx, func() bool {
		answer = &leaderpb.OpenAnswer{}
		for id, m := range t.byID {
			if id == asker || !m.openRefs.has(ino) {
				continue
			}
			answer.Open = true
			if m.record.Status == format.Active {
				answer.Members = append(answer.Members, uint64(id))
			}
		}
		return t.recovered
	})
	return answer, err
}
