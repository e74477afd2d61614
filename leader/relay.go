package leader

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/wire"
)

// ask passes a question to an agent. If that agent goes before it answers, the
// next one is asked.
func (l *leader) ask(ctx context.Context, q *wire.Question) (*wire.Answer, error) {
	l.countQuestion(1)
	defer l.countQuestion(-1)
	for {
		var agent *session
		err := l.await(ctx, func() bool {
			agent = l.pickAgent()
			return agent != nil || q.GetImpatient() && l.recovered
		})
		if err != nil {
			return nil, err
		}
		if agent == nil {
			return nil, status.Error(codes.NotFound, "no archive agent is running")
		}
		if answer, err := l.askAgent(ctx, agent, q); err == nil || agent.ctx.Err() == nil {
			return answer, err
		}
	}
}

func (l *leader) countQuestion(delta int32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.questions = uint32(int32(l.questions) + delta)
}

// pickAgent returns the longest-serving agent that is connected.
func (l *leader) pickAgent() *session {
	var oldest *member
	for _, m := range l.members {
		if m.record.Agent && m.session != nil && m.session.ctx.Err() == nil && (oldest == nil || m.id < oldest.id) {
			oldest = m
		}
	}
	if oldest == nil {
		return nil
	}
	return oldest.session
}

func (l *leader) askAgent(ctx context.Context, agent *session, q *wire.Question) (*wire.Answer, error) {
	agent.dial.Do(func() {
		conn, err := wire.Dial(agent.address, l.Trust)
		if agent.dialErr = err; err == nil {
			agent.client = wire.NewAgentClient(conn)
			context.AfterFunc(agent.ctx, func() { _ = conn.Close() })
		}
	})
	if agent.dialErr != nil {
		return nil, agent.dialErr
	}
	return agent.client.Ask(ctx, q)
}
