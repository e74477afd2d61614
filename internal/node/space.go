package node

import (
	"sync"

	"github.com/scout-archive/scout/internal/node/intent"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// space sends the requests that the leader commits for this node, and keeps the pool in step
// with them. Every such request can use, return or be granted space.
type space struct {
	life        *lifetime
	leader      *Link
	roots       *roots
	pool        *pool.Pool
	generations *intent.Generations

	// mu is held across each request. The leader knows a repeat by the number of
	// the member's last request alone, so only one may be open at a time.
	mu          sync.Mutex
	lastRequest uint64
}

// request sends one change to the leader, and returns once it is durable.
func (s *space) request(req *leaderpb.CommitRequest) error {
	_, err := s.exchange(req, pool.Ordinary)
	return err
}

// exchange is request for a caller that needs the reply, or that borrows from the staging reserve.
func (s *space) exchange(req *leaderpb.CommitRequest, source pool.Source) (*leaderpb.CommitReply, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastRequest++
	req.Member, req.Number = s.leader.member.Load(), s.lastRequest
	req.Have = s.roots.logEnd()
	req.OldestIntent = uint64(s.generations.Oldest())
	// Only the node's end may interrupt this. If the node went on without knowing
	// whether the request was committed, it would not know which blocks it owns.
	ctx := s.life.ctx
	reply, err := call(ctx, s.leader, func(to *session) (*leaderpb.CommitReply, error) { return to.Commit(ctx, req) })
	if err != nil {
		s.life.fail(err)
		return nil, err
	}
	s.roots.observe(reply.GetRoot())
	if reply.GetDeclined() {
		return reply, nil
	}
	return reply, s.pool.Record(req, reply, source)
}

// refill asks for space in one region. The leader may grant less than is wanted, or nothing.
func (s *space) refill(r format.Region, want *leaderpb.PoolRequest, source pool.Source) error {
	req := &leaderpb.CommitRequest{Pools: []*leaderpb.PoolRequest{{}, {}}}
	req.Pools[r] = want
	_, err := s.exchange(req, source)
	return err
}

// returnUnused gives back all the free space in the pool, because some node has run out.
func (s *space) returnUnused() error {
	for {
		req, more := s.pool.TakeUnused()
		if req == nil {
			return nil
		}
		if err := s.request(req); err != nil || !more {
			return err
		}
	}
}
