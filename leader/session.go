package leader

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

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

func (l *leader) attend(stream wire.Leader_AttendServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	hello := first.GetHello()
	if hello == nil {
		return status.Error(codes.InvalidArgument, "a session must open with Hello")
	}
	if hello.GetProtocol() != wire.Protocol {
		return l.refuse(hello)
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
func (l *leader) admit(hello *wire.Hello) (*member, error) {
	if !l.tenure.Valid() {
		return nil, status.Error(codes.Unavailable, "the leader has lost touch with etcd")
	}
	var m *member
	err := l.submit(func() error {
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
	if err != nil {
		return nil, err // if the term has ended, the change may still be running
	}
	return m, nil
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
		Mount: string(mount[:min(len(mount), format.MaxMount)]), OldestIntent: format.Generation(hello.GetOldestIntent()),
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
	// A hung member takes no lease, and must not put off its end by connecting again.
	if !hello.GetHung() || !m.reported {
		m.silence = 0
	}
	l.setHung(m, hello.GetHung())
	m.session, m.reported, m.pins, m.asked = s, true, nil, map[lock.Want]time.Time{}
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
		l.setHung(m, false)
	case *wire.Up_Hung:
		l.setHung(m, true)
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
