package recall

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Waiter is a read or a write that waits for offline data.
type Waiter struct {
	Node format.MemberID
	// PID is the thread, on the node's host; 0 unless it came through a mount.
	UID, PID uint32
	Ino      format.Ino
	// Length is how many bytes it needs.
	Length uint64
	Since  time.Time

	id uint64
}

func (c *Agents) newWaiter(ctx context.Context, ino format.Ino, length uint64) *leaderpb.Waiter {
	u := inode.RequesterOf(ctx)
	return &leaderpb.Waiter{
		Id: rand.Uint64(), Member: uint64(c.node.ID()), Uid: u.UID, Pid: u.PID, Ino: uint64(ino), Length: length, Since: time.Now().UnixMilli(),
	}
}

// Waiters returns the waiters of all nodes, oldest first, up to 100,000. It needs no agent.
func (c *Agents) Waiters(ctx context.Context) (waiters []Waiter, err error) {
	all, err := c.node.Leader.Waiters(ctx)
	for _, w := range all.GetWaiters() {
		waiters = append(waiters, Waiter{
			Node: format.MemberID(w.GetMember()), UID: w.GetUid(), PID: w.GetPid(), Ino: format.Ino(w.GetIno()),
			Length: w.GetLength(), Since: time.UnixMilli(w.GetSince()), id: w.GetId(),
		})
	}
	return waiters, err
}

// CancelWaiters fails the calls of some waiters with ECANCELED, and returns how many were still waiting.
func (c *Agents) CancelWaiters(ctx context.Context, waiters []Waiter) (int, error) {
	named := &leaderpb.Waiters{}
	for _, w := range waiters {
		named.Waiters = append(named.Waiters, &leaderpb.Waiter{Id: w.id})
	}
	open, err := c.node.Leader.CancelWaiters(ctx, named)
	return len(open.GetWaiters()), err
}
