package leader

import (
	"context"
	"time"

	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A member is what the leader knows of a node beyond its record.
type member struct {
	id       format.MemberID
	record   format.Member
	session  *session // nil between connections
	reported bool     // it has told this leader what it holds
	silence  int      // ticks since its last ping
	hung     bool     // since then it has said that its path to the device hangs
	out      bool     // it has left, or has been put out
	fencing  bool     // and its locks have not yet been handed on
	pins     map[lock.Range]*lock.Set
	asked    map[lock.Want]time.Time // its requests that the lock table has yet to grant
	synced   uint64                  // the last SyncOrder that it has carried out
}

func (m *member) post(d *wire.Down) {
	if m != nil && m.session != nil {
		m.session.outbox.Post(d)
	}
}

// drop hands on all that a member held. It has left, or can no longer write.
func (l *leader) drop(m *member) {
	m.out, m.fencing, m.pins, m.asked = true, false, nil, nil
	if m.session != nil {
		m.session.end(errExpelled)
		m.session = nil
	}
	l.locks.Reset(lock.Owner(m.id), nil)
	l.resetFileLocks(m.id, nil)
	l.checkRecovered()
}

// checkRecovered starts granting locks once it is known who holds which.
func (l *leader) checkRecovered() {
	defer l.rosterChanged()
	for _, m := range l.members {
		if !m.reported && (!m.out || m.fencing) {
			return
		}
	}
	if !l.recovered {
		l.recovered = true
		l.locks.Resume()
		l.serveFileLocks()
	}
}

func (l *leader) rosterChanged() {
	close(l.roster)
	l.roster = make(chan struct{})
}

// await returns once ready, which runs under the mutex, reports true.
func (l *leader) await(ctx context.Context, ready func() bool) error {
	for {
		l.mu.Lock()
		ok, changed := ready(), l.roster
		l.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return status.FromContextError(ctx.Err()).Err()
		case <-l.ctx.Done():
			return l.unavailable()
		}
	}
}

// syncAll has every member commit. One that connects again is told again, and
// one that does not is waited for until it is put out.
func (l *leader) syncAll(ctx context.Context, returnPools bool) (*wire.Root, error) {
	type order struct {
		session *session
		id      uint64
	}
	sent := map[*member]order{}
	err := l.await(ctx, func() bool {
		done := true
		for _, m := range l.members {
			if m.session != nil && sent[m].session != m.session {
				l.lastOrder++
				sent[m] = order{m.session, l.lastOrder}
				m.post(&wire.Down{Body: &wire.Down_Sync{Sync: &wire.SyncOrder{Id: l.lastOrder, ReturnPools: returnPools}}})
			}
			if (!m.out || m.fencing) && (sent[m].id == 0 || m.synced < sent[m].id) {
				done = false
			}
		}
		return done
	})
	return l.root.Load(), err
}
