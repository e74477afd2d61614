package leader

import (
	"context"
	"time"

	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// beginPeriod follows a grant. It starts a period if that has made a member the only one to share an inode.
//
// Where another member holds the lock and there is no period, that member got it from an earlier
// leader. What it has changed is not known, so there is no period until all have given the lock up.
func (s *lockServer) beginPeriod(asked lock.Request, added *lock.RangeRights) {
	if asked.Key.Space == leaderpb.SpaceInode && added.Rights[lock.Concurrent].Has(asked.Key.ID) && s.table.Holders(asked) == 1 {
		s.sublocks.Begin(format.Ino(asked.Key.ID), s.root.Load().root, time.Now())
	}
}

// endPeriods forgets the sublocks of the inodes that no member shares any more.
func (s *lockServer) endPeriods() {
	for ino := range s.sublocks.Shared() {
		if s.sharers(ino) == 0 {
			s.sublocks.End(ino)
		}
	}
}

func (s *lockServer) sharers(ino format.Ino) int {
	return s.table.Holders(lock.Request{Key: lock.Key{Space: leaderpb.SpaceInode, ID: uint64(ino)}, Mode: lock.Concurrent})
}

func (t *memberTable) sublock(req *leaderpb.SublockRequest) *leaderpb.SublockReply {
	t.mu.Lock()
	defer t.mu.Unlock()
	reply := t.locks.sublocks.Lock(req, time.Now())
	reply.Sharers = uint32(t.locks.sharers(format.Ino(req.GetIno())))
	return reply
}

func (s service) Sublock(_ context.Context, in *leaderpb.SublockRequest) (*leaderpb.SublockReply, error) {
	return serve(s, func(t *term) (*leaderpb.SublockReply, error) { return t.members.sublock(in), nil })
}

func (l localClient) Sublock(ctx context.Context, in *leaderpb.SublockRequest, _ ...grpc.CallOption) (*leaderpb.SublockReply, error) {
	return l.service.Sublock(ctx, in)
}
