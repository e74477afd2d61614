package node

import (
	"context"
	"errors"
	"syscall"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

var (
	// ErrNoAgent is the answer to a caller that will not wait for an agent.
	ErrNoAgent = errors.New("no archive agent is running; start scoutd archive")
	// ErrNoMember is the answer about a member that is not connected.
	ErrNoMember = errors.New("the node is not connected")
)

// A Route says to which node the leader passes a call. The zero Route leads to the
// archive agent that has served longest, and fails with ErrNoAgent if there is none.
type Route struct {
	// Member is who must answer; 0 for an agent.
	Member format.MemberID
	// Outside offers the call to the outside agents in turn.
	Outside bool
	// Wait waits for an agent if none is running.
	Wait bool
	// Affinity picks among the agents, in the order of their ids, modulo their number.
	// Among outside agents, the one whose id ends in it is asked first.
	Affinity uint32
	// Waiter, if set, is listed by Waiters while the call is open.
	Waiter *leaderpb.Waiter
}

// To returns the connection for a generated client. If the leader or the agent is replaced
// during a call, the call is made again and its answers start afresh. A failure at the
// other end comes back as an *rpc.Error.
func (l *Link) To(route Route) rpc.Relay {
	return func(ctx context.Context, method string, request []byte, each func([]byte) error) error {
		err := l.ask(ctx, &leaderpb.Question{
			Member: uint64(route.Member), Outside: route.Outside, NoWait: !route.Wait, Affinity: route.Affinity, Waiter: route.Waiter,
			Method: method, Body: request,
		}, each)
		switch _, absent := errors.AsType[notFound](err); {
		case absent && route.Member == 0:
			return ErrNoAgent
		case absent:
			return ErrNoMember
		}
		return err
	}
}

func (l *Link) ask(ctx context.Context, q *leaderpb.Question, each func([]byte) error) error {
	// A failure that is not the leader's ends the context, so that call does not try again.
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	_, err := call(ctx, l, func(s *session) (*emptypb.Empty, error) {
		return nil, rpc.Each(ctx, s.Ask, q, func(a *leaderpb.Answer) (err error) {
			switch {
			case a.GetCancelled():
				err = syscall.ECANCELED
			case a.GetFailure() != nil:
				err = a.GetFailure()
			default:
				err = each(a.GetBody())
			}
			if err != nil {
				end(err)
			}
			return err
		})
	})
	return err
}

// Waiters returns who waits for an agent, on any node, oldest first.
func (l *Link) Waiters(ctx context.Context) (*leaderpb.Waiters, error) {
	return call(ctx, l, func(s *session) (*leaderpb.Waiters, error) { return s.GetWaiters(ctx, &emptypb.Empty{}) })
}

// CancelWaiters fails the questions of some waiters with ECANCELED, and returns those that were open.
func (l *Link) CancelWaiters(ctx context.Context, waiters *leaderpb.Waiters) (*leaderpb.Waiters, error) {
	return call(ctx, l, func(s *session) (*leaderpb.Waiters, error) { return s.CancelWaiters(ctx, waiters) })
}
