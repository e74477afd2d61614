package leader

import (
	"context"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
)

// ask passes a question on, and its answers back.
func (l *leader) ask(ctx context.Context, q *wire.Question, send func(*wire.Answer) error) error {
	if q.GetMember() != 0 {
		return l.askMember(ctx, q, send)
	}
	l.countQuestion(1)
	defer l.countQuestion(-1)
	if q.GetWaiter() != nil {
		return l.askForWaiter(ctx, q, send)
	}
	return l.askAgent(ctx, q, send)
}

// askAgent asks another agent if the first goes before it has finished answering.
func (l *leader) askAgent(ctx context.Context, q *wire.Question, send func(*wire.Answer) error) error {
	if q.GetMethod() == wire.OutsideMethod {
		return l.askOutside(ctx, q, send)
	}
	for {
		var agent *session
		err := l.await(ctx, func() bool {
			agent = l.pickAgent(q.GetAffinity())
			return agent != nil || q.GetImpatient() && l.recovered
		})
		if err != nil {
			return err
		}
		if agent == nil {
			return status.Error(codes.NotFound, "no archive agent is running")
		}
		if err := l.relay(ctx, agent, q, send); err == nil || agent.ctx.Err() == nil {
			return err
		}
	}
}

func (l *leader) askMember(ctx context.Context, q *wire.Question, send func(*wire.Answer) error) error {
	var peer *session
	err := l.await(ctx, func() bool {
		if m := l.members[format.MemberID(q.GetMember())]; m != nil {
			peer = m.session
		}
		return peer != nil || l.recovered
	})
	if err != nil {
		return err
	}
	if peer != nil {
		if err := l.relay(ctx, peer, q, send); err == nil || peer.ctx.Err() == nil {
			return err
		}
	}
	return status.Errorf(codes.NotFound, "node %d is not connected", q.GetMember())
}

func (l *leader) countQuestion(delta int32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.questions = uint32(int32(l.questions) + delta)
}

// pickAgent returns an agent that is connected: for affinity 0, the longest-serving.
func (l *leader) pickAgent(affinity uint32) *session {
	var agents []format.MemberID
	for id, m := range l.members {
		if m.record.Agent && m.session != nil && m.session.ctx.Err() == nil {
			agents = append(agents, id)
		}
	}
	if len(agents) == 0 {
		return nil
	}
	slices.Sort(agents)
	return l.members[agents[affinity%uint32(len(agents))]].session
}

func (l *leader) relay(ctx context.Context, peer *session, q *wire.Question, send func(*wire.Answer) error) error {
	peer.dial.Do(func() {
		conn, err := wire.Dial(peer.address, l.Trust)
		peer.dialErr = err
		if err == nil {
			peer.client = wire.NewPeerClient(conn)
			context.AfterFunc(peer.ctx, func() { _ = conn.Close() })
		}
	})
	if peer.dialErr != nil {
		return peer.dialErr
	}
	answers, err := peer.client.Ask(ctx, q)
	if err != nil {
		return err
	}
	return wire.Drain(answers, send)
}
