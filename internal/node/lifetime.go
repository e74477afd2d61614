package node

import (
	"context"
	"time"
)

// A lifetime is what all of a node's parts share: its clock, and its end.
type lifetime struct {
	ctx     context.Context
	fail    context.CancelCauseFunc // ends ctx; only the first cause counts
	started time.Time
}

func newLifetime() *lifetime {
	l := &lifetime{started: time.Now()}
	l.ctx, l.fail = context.WithCancelCause(context.Background())
	return l
}

// wait blocks until ready is closed, ctx ends or the node fails.
func (l *lifetime) wait(ctx context.Context, ready <-chan struct{}) error {
	select {
	case <-ready:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-l.ctx.Done():
		return context.Cause(l.ctx)
	}
}

// sleep is wait for a time.
func (l *lifetime) sleep(ctx context.Context, d time.Duration) error {
	over := make(chan struct{})
	defer time.AfterFunc(d, func() { close(over) }).Stop()
	return l.wait(ctx, over)
}

// now returns the nanoseconds since the node started, by Go's monotonic clock.
func (l *lifetime) now() int64 { return int64(time.Since(l.started)) }
