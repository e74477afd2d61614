package node

import (
	"cmp"
	"context"
	"errors"

	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/wire"
)

// LockWaits returns the requests for locks that are held up, on any node, oldest first.
func (n *Node) LockWaits(ctx context.Context) (*wire.LockWaits, error) {
	return call(ctx, n, func(l *link) (*wire.LockWaits, error) { return l.GetLockWaits(ctx, &wire.Empty{}) })
}

// Unled says why the node has no leader. It is nil while it is connected to one.
func (n *Node) Unled() error {
	n.link.mu.Lock()
	defer n.link.mu.Unlock()
	switch l := n.link.current; {
	case l == nil:
		return errors.New(cmp.Or(status.Convert(n.link.failure).Message(), "none has been found yet"))
	case l.ctx.Err() != nil:
		return context.Cause(l.ctx)
	}
	return nil
}
