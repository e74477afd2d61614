package node

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/node/filelocks"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/sys/spinlock"
	"github.com/scout-archive/scout/leader"
	"github.com/scout-archive/scout/lock"
)

const (
	// silentPings is how many pings may go unanswered before the node looks for another leader.
	silentPings = 8
	// suspectPings is how many may before it starts to watch the leader's heartbeat.
	suspectPings = 2
	// dialTimeout keeps a node from waiting long for a leader whose host has gone.
	dialTimeout = time.Second
)

// A session is one connection to one leader.
type session struct {
	leaderpb.LeaderClient
	ctx        context.Context
	outbox     *leaderpb.Outbox[leaderpb.ToLeader]
	unanswered atomic.Int32 // pings in a row
}

// A stream carries the node's changes of locks, open references and file locks to the leader.
//
// The leader has those only in memory, so each session begins with a report of them all.
// Locks, OpenRefs and FileLocks share the stream's mutex, and hold it across each change
// and the message that tells of it. A change therefore is either in the report or follows
// it on the new stream. With a mutex each, one could miss the report and still be posted to the old stream.
type stream struct {
	mu     spinlock.Mutex
	outbox *leaderpb.Outbox[leaderpb.ToLeader] // of the newest session; nil, which drops messages, before the first
}

func newFileLocks(life *lifetime, s *stream, leader *Link) *filelocks.Table {
	post := func(m *leaderpb.ToLeader) { s.outbox.Post(m) }
	return filelocks.New(filelocks.Session{Mutex: &s.mu, Post: post, Wait: life.wait, Member: leader.member.Load})
}

// sessionLoop keeps the node connected to whoever leads, and returns why it cannot.
func (n *Node) sessionLoop() error {
	for {
		address, err := n.Candidate.Find(n.life.ctx)
		if err == nil {
			err = n.runSession(address)
		} else if !errors.Is(err, leader.ErrNoLeader) {
			return err
		}
		switch refusal := status.Convert(err); refusal.Code() {
		case codes.PermissionDenied:
			return ErrExpelled
		case codes.FailedPrecondition:
			return errors.New(refusal.Message())
		}
		n.Leader.set(nil, err)
		n.Candidate.WatchHeartbeats()
		n.opts.Log.Debug("no leader", slog.String("cause", err.Error()))
		if err := n.life.sleep(n.life.ctx, retryPause); err != nil {
			return err
		}
	}
}

// runSession runs one session, and returns why it ended.
func (n *Node) runSession(address string) error {
	conn, err := leaderpb.Dial(address, n.trust)
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, end := context.WithCancelCause(n.life.ctx)
	defer end(nil)
	s := &session{LeaderClient: n.Candidate.Client(address, leaderpb.NewLeaderClient(conn)), ctx: ctx, outbox: leaderpb.NewOutbox[leaderpb.ToLeader]()}
	helloAt, hung := n.lease.readClock(), n.path.monitor.Hung()
	n.hello(s.outbox, hung)
	go func() { end(n.pingLoop(s)) }()
	dialing := time.AfterFunc(dialTimeout, func() { end(errors.New("the leader cannot be reached")) })
	messages, err := s.Attend(ctx)
	dialing.Stop()
	if err != nil {
		return err
	}
	// A failed send shows in Recv, with the leader's reason.
	go func() { _ = s.outbox.Run(ctx, messages.Send) }()
	for {
		down, err := messages.Recv()
		if err != nil {
			return err
		}
		if welcome := down.GetWelcome(); welcome != nil {
			n.Leader.member.Store(welcome.GetMember())
			n.roots.observe(welcome.GetRoot())
			if !hung {
				n.pingAnswered(s, helloAt) // the hello counts as a ping
			}
			n.Leader.set(s, nil)
		}
		n.receive(s, down)
	}
}

// hello opens a new stream with what the node holds, and repeats its open requests.
func (n *Node) hello(outbox *leaderpb.Outbox[leaderpb.ToLeader], hung bool) {
	n.stream.mu.Lock()
	defer n.stream.mu.Unlock()
	n.stream.outbox = outbox
	hello := &leaderpb.Hello{
		Member: uint64(n.ID()), Nonce: n.nonce, Process: n.self.Encode(), Address: n.Candidate.Address(),
		Mount: []byte(n.opts.Mount), Agent: n.opts.Agent, OutsideAgent: n.opts.OutsideAgent, Hung: hung,
		Protocol: rpc.Protocol, OldestProtocol: rpc.OldestProtocol,
		OldestIntent: uint64(n.generations.Oldest()), OpenRefs: n.OpenRefs.report(), FileLocks: n.FileLocks.Report(),
	}
	n.Locks.cache.Reconnect(func(held []lock.RangeRights) {
		for _, h := range held {
			hello.Held = append(hello.Held, leaderpb.FromRangeRights(h))
		}
		outbox.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_Hello{Hello: hello}})
	})
	n.FileLocks.RepeatRequests()
}

// receive passes a message from the leader to the part that it is for. It must not wait
// for I/O or for a lock: the answers to pings come the same way, and the lease would run out.
func (n *Node) receive(s *session, down *leaderpb.ToMember) {
	switch body := down.GetBody().(type) {
	case *leaderpb.ToMember_Pong:
		n.pingAnswered(s, int64(body.Pong))
	case *leaderpb.ToMember_Grant:
		// The root comes first. It has what the lock's last holder committed, which
		// an operation may want to read as soon as the lock is granted.
		n.roots.observe(body.Grant.GetRoot())
		n.Locks.granted(body.Grant)
	case *leaderpb.ToMember_Revoke:
		n.Locks.revoked(body.Revoke.Lock())
	case *leaderpb.ToMember_FileLock:
		n.FileLocks.Answered(body.FileLock)
	case *leaderpb.ToMember_Compact:
		n.jobs.start(func(ctx context.Context) { n.compactor.run(ctx, body.Compact) })
	case *leaderpb.ToMember_Sync:
		n.jobs.start(func(ctx context.Context) { n.serveSync(ctx, s, body.Sync) })
	}
}

// serveSync does this node's part of some node's SyncAll.
func (n *Node) serveSync(ctx context.Context, s *session, order *leaderpb.SyncOrder) {
	// The pool goes back first, in case this node's own commit is short of space.
	if order.GetReturnPools() && n.space.returnUnused() != nil {
		return
	}
	if n.Commits.Sync(ctx) == nil {
		s.outbox.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_Synced{Synced: order.GetId()}})
	}
}

// pingLoop asks for the lease to be renewed, and returns why the session must end.
func (n *Node) pingLoop(s *session) error {
	for s.unanswered.Add(1) <= silentPings {
		if err := n.life.sleep(s.ctx, leaderpb.PingInterval); err != nil {
			return err
		}
		if n.path.monitor.Hung() {
			// This earns no lease and no answer. The session stays, so that the
			// leader can say why the node is silent, and can tell it if it is expelled.
			s.outbox.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_Hung{Hung: &emptypb.Empty{}}})
			s.unanswered.Store(0)
			continue
		}
		s.outbox.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_Ping{Ping: uint64(n.lease.readClock())}})
		if s.unanswered.Load() >= suspectPings {
			n.Candidate.WatchHeartbeats()
		}
	}
	return errors.New("the leader does not answer")
}

func (n *Node) pingAnswered(s *session, sentAt int64) {
	s.unanswered.Store(0)
	n.lease.renew(sentAt)
}
