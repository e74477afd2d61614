package leader

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
)

// unreachablePause is how long an offer waits before it tries again a member that it could not reach.
const unreachablePause = 250 * time.Millisecond

// An offer is a question for an outside agent, on its way round all such agents.
// The leader does not know which of them holds what file.
type offer struct {
	*relay
	question *leaderpb.Question
	asked    map[*session]bool
	// failure is the answer of the last agent that tried and failed.
	failure *leaderpb.Answer
}

// askOutside passes on the first success, or once all the agents have been asked,
// the last failure. While there is none, it waits for one.
func (r *relay) askOutside(ctx context.Context, q *leaderpb.Question, send func(*leaderpb.Answer) error) error {
	o := &offer{relay: r, question: q, asked: map[*session]bool{}}
	for {
		var peers []*session
		var complete bool
		err := r.members.await(ctx, func() bool {
			peers, complete = o.unasked(), r.members.recovered
			return len(peers) > 0 || complete && (q.GetNoWait() || o.failure != nil)
		})
		if err != nil {
			return err
		}
		switch success, missed := o.round(ctx, peers); {
		case success != nil:
			return send(success)
		case ctx.Err() != nil:
			return status.FromContextError(ctx.Err()).Err()
		case r.life.ctx.Err() != nil:
			return r.life.unavailable()
		case complete && o.failure != nil:
			return send(o.failure)
		case complete && q.GetNoWait():
			return status.Error(codes.NotFound, "no outside agent is running")
		case missed:
			time.Sleep(unreachablePause)
		}
	}
}

// unasked returns the connected agents that may yet answer, the likeliest first. The caller holds members.mu.
func (o *offer) unasked() (peers []*session) {
	for id, m := range o.members.byID {
		if m.session == nil || !m.session.outsideAgent || m.session.ctx.Err() != nil || o.asked[m.session] {
			continue
		}
		peers = append(peers, m.session)
		if uint32(id) == o.question.GetAffinity() {
			peers[0], peers[len(peers)-1] = m.session, peers[0]
		}
	}
	return peers
}

// round asks some agents until one succeeds. missed says that one could not be reached.
func (o *offer) round(ctx context.Context, peers []*session) (success *leaderpb.Answer, missed bool) {
	for _, peer := range peers {
		var answer *leaderpb.Answer
		err := o.forward(ctx, peer, o.question, func(a *leaderpb.Answer) error {
			answer = a
			return nil
		})
		o.asked[peer] = err == nil
		switch {
		case answer == nil:
			missed = missed || err != nil
		case answer.GetFailure() != nil:
			o.failure = answer
		default:
			return answer, false
		}
	}
	return nil, missed
}
