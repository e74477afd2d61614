package node

import (
	"context"
	"errors"
	"syscall"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
)

var (
	// ErrNoAgent is Ask's answer to a caller that will not wait for an agent.
	ErrNoAgent = errors.New("no archive agent is running; start scoutd archive")
	// ErrNoMember is Ask's answer about a member that is not connected.
	ErrNoMember = errors.New("the node is not connected")
)

// A Question is for another node, and goes through the leader.
type Question struct {
	// Member is who must answer; 0 for an agent.
	Member format.MemberID
	// Wait waits for an agent if none is running.
	Wait bool
	// Affinity picks among the agents, in the order of their ids, modulo their number.
	Affinity uint32
	// Waiter, if set, is listed by Waiters while the question is open.
	Waiter *wire.Waiter
	Method string
	Body   []byte
}

// Ask passes the answers to a question to each. If the leader or the agent is
// replaced meanwhile, the question is put again and the answers start afresh.
// A failure at the other end comes back as text.
func (l *Link) Ask(ctx context.Context, q Question, each func([]byte) error) error {
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	_, err := call(ctx, l, func(s *session) (*wire.Empty, error) {
		answers, err := s.Ask(ctx, &wire.Question{
			Member: uint64(q.Member), Method: q.Method, Body: q.Body, Impatient: !q.Wait,
			Affinity: q.Affinity, Waiter: q.Waiter,
		})
		if err != nil {
			return nil, err
		}
		return nil, wire.Drain(answers, func(a *wire.Answer) (err error) {
			switch {
			case a.GetDismissed():
				err = syscall.ECANCELED
			case len(a.GetFailure()) > 0:
				err = errors.New(string(a.GetFailure()))
			default:
				err = each(a.GetBody())
			}
			if err != nil {
				end(err)
			}
			return err
		})
	})
	switch _, absent := errors.AsType[notFound](err); {
	case absent && q.Member == 0:
		return ErrNoAgent
	case absent:
		return ErrNoMember
	}
	return err
}

// Waiters returns who waits for an agent, on any node, oldest first.
func (l *Link) Waiters(ctx context.Context) (*wire.Waiters, error) {
	return call(ctx, l, func(s *session) (*wire.Waiters, error) { return s.GetWaiters(ctx, &wire.Empty{}) })
}

// CancelWaiters fails the questions of some waiters with ECANCELED, and returns those that were open.
func (l *Link) CancelWaiters(ctx context.Context, waiters *wire.Waiters) (*wire.Waiters, error) {
	return call(ctx, l, func(s *session) (*wire.Waiters, error) { return s.Dismiss(ctx, waiters) })
}

// A peer answers the questions that the leader passes on.
type peer struct {
	wire.UnimplementedPeerServer
	answer func(ctx context.Context, q Question, send func([]byte) error) error
}

func (p peer) Ask(in *wire.Question, out wire.Peer_AskServer) error {
	q := Question{Member: format.MemberID(in.GetMember()), Method: in.GetMethod(), Body: in.GetBody()}
	err := p.answer(out.Context(), q, func(body []byte) error { return out.Send(&wire.Answer{Body: body}) })
	if err == nil || out.Context().Err() != nil {
		return out.Context().Err()
	}
	return out.Send(&wire.Answer{Failure: []byte(err.Error())})
}
