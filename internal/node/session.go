package node

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/leader"
)

const (
	retryPause = 25 * time.Millisecond
	// silentPings is how many pings may go unanswered before the node looks for another leader.
	silentPings = 8
	// suspectPings is how many may before it starts to watch the leader's heartbeat.
	suspectPings = 2
	// dialTimeout keeps a node from waiting long for a leader whose host has gone.
	dialTimeout = time.Second
)

// A link is one connection to one leader.
type link struct {
	wire.LeaderClient
	ctx    context.Context
	outbox *wire.Outbox[wire.Up]
	silent atomic.Int32
}

type linkState struct {
	mu      sync.Mutex
	current *link
	changed chan struct{}
	failure error
}

func (s *linkState) set(l *link, failure error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.current, s.failure = l, failure
	close(s.changed)
	s.changed = make(chan struct{})
}

func (s *linkState) lastFailure() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure
}

// Unled says why the node has no leader. It is nil while it is connected to one.
func (n *Node) Unled() error {
	n.link.mu.Lock()
	defer n.link.mu.Unlock()
	why := n.link.failure
	if l := n.link.current; l != nil {
		if why = context.Cause(l.ctx); why == nil {
			return nil
		}
	}
	if n.path.Hung() {
		return blockdev.ErrHung
	}
	if errors.Is(why, context.Canceled) || status.Code(why) == codes.Canceled {
		return errors.New("it has lost touch with the last one")
	}
	return errors.New(cmp.Or(status.Convert(why).Message(), "none has been found yet"))
}

func (n *Node) awaitLink(ctx context.Context) (*link, error) {
	for {
		n.link.mu.Lock()
		l, changed := n.link.current, n.link.changed
		n.link.mu.Unlock()
		if l != nil && l.ctx.Err() == nil {
			return l, nil
		}
		if err := n.wait(ctx, changed); err != nil {
			return nil, err
		}
	}
}

// call repeats a request until some leader has answered it.
func call[Reply any](ctx context.Context, n *Node, send func(*link) (*Reply, error)) (*Reply, error) {
	for {
		l, err := n.awaitLink(ctx)
		if err != nil {
			return nil, err
		}
		reply, err := send(l)
		switch {
		case err == nil:
			return reply, nil
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case status.Code(err) == codes.PermissionDenied:
			n.fail(ErrExpelled)
			return nil, ErrExpelled
		case status.Code(err) == codes.NotFound:
			return nil, notFound(status.Convert(err).Message())
		case l.ctx.Err() == nil && status.Code(err) != codes.Unavailable:
			return nil, errors.New(status.Convert(err).Message())
		}
		if err := n.sleep(ctx, retryPause); err != nil {
			return nil, err
		}
	}
}

// notFound is the leader's word that what was asked for is not there.
type notFound string

func (e notFound) Error() string { return string(e) }

// attendLoop keeps the node connected to whoever leads, and returns why it cannot.
func (n *Node) attendLoop() error {
	for {
		address, err := n.candidate.Find(n.ctx)
		if err == nil {
			err = n.attend(address)
		} else if !errors.Is(err, leader.ErrNoLeader) {
			return err
		}
		switch refusal := status.Convert(err); refusal.Code() {
		case codes.PermissionDenied:
			return ErrExpelled
		case codes.FailedPrecondition:
			return errors.New(refusal.Message())
		}
		n.link.set(nil, err)
		n.candidate.Suspect()
		n.opts.Log.Debug("no leader", slog.String("cause", err.Error()))
		if err := n.sleep(n.ctx, retryPause); err != nil {
			return err
		}
	}
}

// attend runs one session, and returns why it ended.
func (n *Node) attend(address string) error {
	conn, err := wire.Dial(address, n.trust)
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, end := context.WithCancelCause(n.ctx)
	defer end(nil)
	l := &link{LeaderClient: n.candidate.Shortcut(address, wire.NewLeaderClient(conn)), ctx: ctx, outbox: wire.NewOutbox[wire.Up]()}
	helloAt, hung := n.readLeaseClock(), n.path.Hung()
	n.hello(l.outbox, hung)
	go func() { end(n.pingLoop(l)) }()
	dialing := time.AfterFunc(dialTimeout, func() { end(errors.New("the leader cannot be reached")) })
	stream, err := l.Attend(ctx)
	dialing.Stop()
	if err != nil {
		return err
	}
	// A failed send shows in Recv, with the leader's reason.
	go func() { _ = l.outbox.Run(ctx, stream.Send) }()
	for {
		down, err := stream.Recv()
		if err != nil {
			return err
		}
		if welcome := down.GetWelcome(); welcome != nil {
			n.id.Store(welcome.GetMember())
			n.observe(welcome.GetRoot())
			if !hung {
				n.renew(l, helloAt)
			}
			n.link.set(l, nil)
		}
		n.receive(l, down)
	}
}

func (n *Node) receive(l *link, down *wire.Down) {
	switch body := down.GetBody().(type) {
	case *wire.Down_Pong:
		n.renew(l, int64(body.Pong))
	case *wire.Down_Grant:
		n.observe(body.Grant.GetRoot())
		n.granted(body.Grant)
	case *wire.Down_Revoke:
		n.revoke(body.Revoke.Lock())
	case *wire.Down_FileLock:
		n.fileLockAnswered(body.FileLock)
	case *wire.Down_Compact:
		n.jobs.start(func(ctx context.Context) { n.compact(ctx, body.Compact) })
	case *wire.Down_Sync:
		n.jobs.start(func(ctx context.Context) { n.obeySync(ctx, l, body.Sync) })
	}
}

func (n *Node) obeySync(ctx context.Context, l *link, order *wire.SyncOrder) {
	// Pools go back first, in case this node's own commit is short of space.
	if order.GetReturnPools() && n.returnPools() != nil {
		return
	}
	if n.Sync(ctx) == nil {
		l.outbox.Post(&wire.Up{Body: &wire.Up_Synced{Synced: order.GetId()}})
	}
}

func (n *Node) pingLoop(l *link) error {
	for l.silent.Add(1) <= silentPings {
		if err := n.sleep(l.ctx, wire.PingInterval); err != nil {
			return err
		}
		if n.path.Hung() {
			// This earns no lease and no answer. The session stays, so that the
			// leader can say why the node is silent, and can tell it if it is put out.
			l.outbox.Post(&wire.Up{Body: &wire.Up_Hung{Hung: &wire.Empty{}}})
			l.silent.Store(0)
			continue
		}
		l.outbox.Post(&wire.Up{Body: &wire.Up_Ping{Ping: uint64(n.readLeaseClock())}})
		if l.silent.Load() >= suspectPings {
			n.candidate.Suspect()
		}
	}
	return errors.New("the leader does not answer")
}
