package leader

import (
	"context"
	"crypto/tls"
	"slices"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A relay passes questions from one member to another, and their answers back.
type relay struct {
	life    *lifetime
	members *memberTable
	trust   *tls.Config

	// members.mu guards these.
	questions uint32 // how many are open for agents
	waiters   map[*waiter]struct{}
}

// A peerConn is the way back to a member, dialled when it is first needed.
type peerConn struct {
	address string
	dial    sync.Once
	client  leaderpb.PeerClient
	dialErr error
}

// ask passes a question on, and its answers back.
func (r *relay) ask(ctx context.Context, q *leaderpb.Question, send func(*leaderpb.Answer) error) error {
	if q.GetMember() != 0 {
		return r.askMember(ctx, q, send)
	}
	r.countQuestion(1)
	defer r.countQuestion(-1)
	if q.GetWaiter() != nil {
		return r.askForWaiter(ctx, q, send)
	}
	return r.askAgent(ctx, q, send)
}

// askAgent asks another agent if the first goes before it has finished answering.
func (r *relay) askAgent(ctx context.Context, q *leaderpb.Question, send func(*leaderpb.Answer) error) error {
	if q.GetOutside() {
		return r.askOutside(ctx, q, send)
	}
	for {
		var agent *session
		err := r.members.await(ctx, func() bool {
			agent = r.pickAgent(q.GetAffinity())
			return agent != nil || q.GetNoWait() && r.members.recovered
		})
		if err != nil {
			return err
		}
		if agent == nil {
			return status.Error(codes.NotFound, "no archive agent is running")
		}
		if err := r.forward(ctx, agent, q, send); err == nil || agent.ctx.Err() == nil {
			return err
		}
	}
}

func (r *relay) askMember(ctx context.Context, q *leaderpb.Question, send func(*leaderpb.Answer) error) error {
	var peer *session
	err := r.members.await(ctx, func() bool {
		if m := r.members.byID[format.MemberID(q.GetMember())]; m != nil {
			peer = m.session
		}
		return peer != nil || r.members.recovered
	})
	if err != nil {
		return err
	}
	if peer != nil {
		if err := r.forward(ctx, peer, q, send); err == nil || peer.ctx.Err() == nil {
			return err
		}
	}
	return status.Errorf(codes.NotFound, "node %d is not connected", q.GetMember())
}

func (r *relay) countQuestion(delta int32) {
	r.members.mu.Lock()
	defer r.members.mu.Unlock()
	r.questions = uint32(int32(r.questions) + delta)
}

// pickAgent returns an agent that is connected: for affinity 0, the longest-serving.
func (r *relay) pickAgent(affinity uint32) *session {
	var agents []format.MemberID
	for id, m := range r.members.byID {
		if m.record.Agent && m.session != nil && m.session.ctx.Err() == nil {
			agents = append(agents, id)
		}
	}
	if len(agents) == 0 {
		return nil
	}
	slices.Sort(agents)
	return r.members.byID[agents[affinity%uint32(len(agents))]].session
}

func (r *relay) forward(ctx context.Context, to *session, q *leaderpb.Question, send func(*leaderpb.Answer) error) error {
	peer := &to.peer
	peer.dial.Do(func() {
		conn, err := leaderpb.Dial(peer.address, r.trust)
		peer.dialErr = err
		if err == nil {
			peer.client = leaderpb.NewPeerClient(conn)
			context.AfterFunc(to.ctx, func() { _ = conn.Close() })
		}
	})
	if peer.dialErr != nil {
		return peer.dialErr
	}
	return rpc.Each(ctx, peer.client.Ask, q, send)
}
