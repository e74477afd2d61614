package leader

import (
	"context"
	"errors"
	"log/slog"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A session is one connection of a member. Its end does not cost the member its locks:
// the member may connect again for as long as it is not overdue.
type session struct {
	ctx    context.Context
	end    context.CancelCauseFunc
	outbox *leaderpb.Outbox[leaderpb.ToMember]
	ping   uint64 // not yet answered, or 0; guarded by memberTable.mu
	// sent is how much of the log has gone with the roots on this stream; guarded by memberTable.mu.
	sent *leaderpb.LogPosition
	peer peerConn
	// These two are as the Hello had them.
	versions     rpc.Versions
	outsideAgent bool
}

// serveSession admits a node, and exchanges messages with it until the session ends.
func (t *term) serveSession(stream leaderpb.Leader_AttendServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	hello := first.GetHello()
	if hello == nil {
		return status.Error(codes.InvalidArgument, "a session must open with Hello")
	}
	if err := t.checkProtocol(hello); err != nil {
		return err
	}
	m, err := t.admit(hello)
	if err != nil {
		return err
	}
	s := &session{
		outbox: leaderpb.NewOutbox[leaderpb.ToMember](), peer: peerConn{address: hello.GetAddress()},
		versions: hello.Versions(), outsideAgent: hello.GetOutsideAgent(),
	}
	s.ctx, s.end = context.WithCancelCause(t.life.ctx)
	defer t.members.disconnect(m, s)
	if err := t.members.connect(m, s, hello); err != nil {
		return err
	}
	go func() { s.end(t.members.receive(m, s, stream)) }()
	if err := s.outbox.Run(s.ctx, stream.Send); !errors.Is(err, errExpelled) {
		return status.Error(codes.Unavailable, err.Error())
	}
	return errExpelled
}

// admit finds a node's record, or makes one.
//
// The Welcome that follows starts a lease, so a Hello gets a heartbeat and a reading of
// the claims, as a ping does. That is why it commits even if the record is unchanged.
func (t *term) admit(hello *leaderpb.Hello) (*member, error) {
	if !t.leadership.Valid() {
		return nil, status.Error(codes.Unavailable, "the leader has lost touch with etcd")
	}
	var m *member
	err := t.commits.submit(func() error {
		if err := t.leases.heartbeat.Write(); err != nil {
			t.life.stop(err)
			return t.life.unavailable()
		}
		record := t.findOrAddRecord(hello)
		if record == nil || record.Status != format.Active {
			return errExpelled
		}
		t.commits.mustCommit = true
		m = t.members.findOrAdd(record)
		return nil
	})
	if err != nil {
		return nil, err // if the term has ended, the change may still be running
	}
	return m, nil
}

// findOrAddRecord runs on the commit goroutine. It looks for the nonce, since a node whose
// Welcome was lost does not know its id. A node that has an id but no record has been
// expelled, and gets nil.
func (t *term) findOrAddRecord(hello *leaderpb.Hello) *volume.Member {
	state := t.commits.state
	for _, m := range state.Members {
		if m.Nonce == hello.GetNonce() {
			return m
		}
	}
	if hello.GetMember() != 0 {
		return nil
	}
	mount := hello.GetMount()
	m := &volume.Member{ID: state.Commit.NextMember, Member: format.Member{
		Nonce: hello.GetNonce(), Agent: hello.GetAgent(), Process: hello.GetProcess(),
		Mount: string(mount[:min(len(mount), format.MaxMount)]), OldestIntent: format.Generation(hello.GetOldestIntent()),
	}}
	state.Commit.NextMember++
	state.PutMember(m)
	t.log.Debug("node joined", slog.Uint64("node", uint64(m.ID)))
	return m
}

// connect replaces what the leader believed a member to hold with its report. Grants and
// releases may have been lost with the last session, so only the member knows.
func (t *memberTable) connect(m *member, s *session, hello *leaderpb.Hello) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if m.removed {
		// Its record may still say that it is active, but it is already being fenced.
		return errExpelled
	}
	if m.session != nil {
		m.session.end(errors.New("the node has connected again"))
	}
	// A hung member takes no lease, and must not put off its expulsion by connecting again.
	if !hello.GetHung() || !m.reported {
		m.silence = 0
	}
	t.setHung(m, hello.GetHung())
	m.session, m.reported = s, true
	m.post(&leaderpb.ToMember{Body: &leaderpb.ToMember_Welcome{Welcome: &leaderpb.Welcome{Member: uint64(m.id), Root: t.root.Load().rootFor(m)}}})
	t.locks.reset(m, hello)
	t.fileLocks.reset(m.id, hello.GetFileLocks())
	t.checkRecovered()
	return nil
}

func (t *memberTable) disconnect(m *member, s *session) {
	s.end(errors.New("the session has ended"))
	t.mu.Lock()
	defer t.mu.Unlock()
	if m.session == s {
		m.session = nil
		t.notify()
	}
}

// receive handles a session's messages until its stream fails.
func (t *memberTable) receive(m *member, s *session, stream leaderpb.Leader_AttendServer) error {
	for {
		up, err := stream.Recv()
		if err != nil {
			return err
		}
		t.mu.Lock()
		// A message from a replaced session is older than the member's latest report. A
		// late release, for one, could take away a lock that has been granted since.
		if m.session == s {
			t.handle(m, up)
		}
		t.mu.Unlock()
	}
}

// handle acts on one message. The caller holds mu.
func (t *memberTable) handle(m *member, up *leaderpb.ToLeader) {
	switch body := up.GetBody().(type) {
	case *leaderpb.ToLeader_Ping:
		m.session.ping, m.silence = body.Ping, 0
		t.setHung(m, false)
	case *leaderpb.ToLeader_Hung:
		t.setHung(m, true)
	case *leaderpb.ToLeader_Request:
		t.requests.Add(1)
		t.locks.request(m, body.Request.Lock())
	case *leaderpb.ToLeader_Release:
		t.locks.release(m, body.Release.GetRights().Lock(), body.Release.GetOpenRefs())
	case *leaderpb.ToLeader_Offer:
		t.locks.offer(body.Offer)
	case *leaderpb.ToLeader_DropOpenRef:
		m.openRefs.remove(body.DropOpenRef)
	case *leaderpb.ToLeader_Synced:
		m.synced = max(m.synced, body.Synced)
		t.notify()
	case *leaderpb.ToLeader_FileLock:
		t.requests.Add(1)
		t.fileLocks.request(m, body.FileLock)
	case *leaderpb.ToLeader_CancelFileLock:
		t.fileLocks.cancel(m, body.CancelFileLock)
	}
}

// setHung notes what a member says of its path to the device. The caller holds mu.
func (t *memberTable) setHung(m *member, hung bool) {
	if hung && !m.hung {
		t.log.Warn("a node's path to the device hangs; it will be put out unless the path returns", slog.Uint64("node", uint64(m.id)))
	}
	m.hung = hung
}
