package leader

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/lock"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/wire"
)

// A member is what the leader knows of a node beyond its record.
type member struct {
	id       format.MemberID
	record   format.Member
	session  *session // nil between connections
	reported bool     // it has told this leader what it holds
	silence  int      // ticks since its last ping
	out      bool     // it has left, or has been put out
	fencing  bool     // and its locks have not yet been handed on
	pins     map[lock.Range]*lock.Set
	asked    map[lock.Want]time.Time // its requests that the lock table has yet to grant
	synced   uint64                  // the last SyncOrder that it has carried out
}

// A session is one connection of a member.
type session struct {
	ctx     context.Context
	end     context.CancelCauseFunc
	outbox  *wire.Outbox[wire.Down]
	address string
	ping    uint64 // not yet answered, or 0

	// The way back to an agent, made when it is first needed.
	dial    sync.Once
	client  wire.PeerClient
	dialErr error
}

func (m *member) post(d *wire.Down) {
	if m != nil && m.session != nil {
		m.session.outbox.Post(d)
	}
}

func (l *leader) attend(stream wire.Leader_AttendServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	hello := first.GetHello()
	if hello == nil {
		return status.Error(codes.InvalidArgument, "a session must open with Hello")
	}
	m, err := l.admit(hello)
	if err != nil {
		return err
	}
	s := &session{outbox: wire.NewOutbox[wire.Down](), address: hello.GetAddress()}
	s.ctx, s.end = context.WithCancelCause(l.ctx)
	defer l.disconnect(m, s)
	if err := l.connect(m, s, hello); err != nil {
		return err
	}
	go func() { s.end(l.listen(m, s, stream)) }()
	if err := s.outbox.Run(s.ctx, stream.Send); !errors.Is(err, errExpelled) {
		return status.Error(codes.Unavailable, err.Error())
	}
	return errExpelled
}

// admit finds a node's record, or makes one. Its Welcome starts a lease, so a
// beat and a check of the claims follow its Hello, as they do a ping.
func (l *leader) admit(hello *wire.Hello) (m *member, err error) {
	if !l.tenure.Valid() {
		return nil, status.Error(codes.Unavailable, "the leader has lost touch with etcd")
	}
	err = l.submit(func() error {
		if err := l.beat(); err != nil {
			l.stop(err)
			return l.unavailable()
		}
		record := l.findRecord(hello)
		if record == nil || record.Standing != format.Active {
			return errExpelled
		}
		l.changed = true
		l.mu.Lock()
		defer l.mu.Unlock()
		if m = l.members[record.ID]; m == nil {
			m = &member{id: record.ID, record: record.Member, reported: true}
			l.members[m.id] = m
		}
		return nil
	})
	return m, err
}

func (l *leader) findRecord(hello *wire.Hello) *volume.Member {
	for _, m := range l.state.Members {
		if m.Nonce == hello.GetNonce() {
			return m
		}
	}
	if hello.GetMember() != 0 {
		return nil
	}
	mount := hello.GetMount()
	m := &volume.Member{ID: l.state.Commit.NextMember, Member: format.Member{
		Nonce: hello.GetNonce(), Agent: hello.GetAgent(), Process: hello.GetProcess(),
		Mount: string(mount[:min(len(mount), format.MaxMount)]),
	}}
	l.state.Commit.NextMember++
	l.state.PutMember(m)
	l.Log.Debug("node joined", slog.Uint64("node", uint64(m.ID)))
	return m
}

// connect replaces what the leader believed a member to hold with its report.
func (l *leader) connect(m *member, s *session, hello *wire.Hello) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if m.out {
		return errExpelled
	}
	if m.session != nil {
		m.session.end(errors.New("the node has connected again"))
	}
	m.session, m.reported, m.silence, m.pins, m.asked = s, true, 0, nil, map[lock.Want]time.Time{}
	m.post(&wire.Down{Body: &wire.Down_Welcome{Welcome: &wire.Welcome{Member: uint64(m.id), Root: l.root.Load()}}})
	for _, ino := range hello.GetPins() {
		m.pin(ino)
	}
	held := make([]lock.Holding, len(hello.GetHeld()))
	for i, h := range hello.GetHeld() {
		held[i] = h.Lock()
	}
	l.locks.Reset(lock.Owner(m.id), held)
	l.resetFileLocks(m.id, hello.GetFileLocks())
	l.checkRecovered()
	return nil
}

func (l *leader) disconnect(m *member, s *session) {
	s.end(errors.New("the session has ended"))
	l.mu.Lock()
	defer l.mu.Unlock()
	if m.session == s {
		m.session = nil
		l.rosterChanged()
	}
}

func (l *leader) listen(m *member, s *session, stream wire.Leader_AttendServer) error {
	for {
		up, err := stream.Recv()
		if err != nil {
			return err
		}
		l.mu.Lock()
		if m.session == s {
			l.handle(m, up)
		}
		l.mu.Unlock()
	}
}

func (l *leader) handle(m *member, up *wire.Up) {
	switch body := up.GetBody().(type) {
	case *wire.Up_Ping:
		m.session.ping, m.silence = body.Ping, 0
	case *wire.Up_Request:
		l.requests.Add(1)
		want := body.Request.Lock()
		m.asked[want] = time.Now()
		l.locks.Request(lock.Owner(m.id), want)
	case *wire.Up_Release:
		for _, ino := range body.Release.GetPins() {
			m.pin(ino)
		}
		l.locks.Release(lock.Owner(m.id), body.Release.GetHolding().Lock())
	case *wire.Up_Unpin:
		m.unpin(body.Unpin)
	case *wire.Up_Synced:
		m.synced = max(m.synced, body.Synced)
		l.rosterChanged()
	case *wire.Up_FileLock:
		l.requests.Add(1)
		l.requestFileLock(m, body.FileLock)
	case *wire.Up_CancelFileLock:
		l.cancelFileLock(m, body.CancelFileLock)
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
