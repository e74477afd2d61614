package leader

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
)

// maxListed keeps a list of waiters within one message.
const maxListed = 100_000

var errWaiterCancelled = errors.New("dismissed")

// A waiter is a program whose question to an agent is open. The leader knows of
// it whether or not an agent runs, and the next leader does once it is asked again.
type waiter struct {
	*leaderpb.Waiter
	end context.CancelCauseFunc
}

func (r *relay) askForWaiter(ctx context.Context, q *leaderpb.Question, send func(*leaderpb.Answer) error) error {
	ctx, end := context.WithCancelCause(ctx)
	w := &waiter{q.GetWaiter(), end}
	r.members.mu.Lock()
	r.waiters[w] = struct{}{}
	r.members.mu.Unlock()
	defer func() {
		r.members.mu.Lock()
		defer r.members.mu.Unlock()
		delete(r.waiters, w)
		end(nil)
	}()
	err := r.askAgent(ctx, q, send)
	if errors.Is(context.Cause(ctx), errWaiterCancelled) {
		return send(&leaderpb.Answer{Cancelled: true})
	}
	return err
}

func (r *relay) listWaiters() *leaderpb.Waiters {
	var all []*leaderpb.Waiter
	r.members.mu.Lock()
	for w := range r.waiters {
		all = append(all, w.Waiter)
	}
	r.members.mu.Unlock()
	slices.SortFunc(all, func(a, b *leaderpb.Waiter) int { return cmp.Compare(a.GetSince(), b.GetSince()) })
	return &leaderpb.Waiters{Waiters: all[:min(len(all), maxListed)]}
}

func (r *relay) cancelWaiters(named *leaderpb.Waiters) *leaderpb.Waiters {
	ids, open := map[uint64]bool{}, &leaderpb.Waiters{}
	for _, w := range named.GetWaiters() {
		ids[w.GetId()] = true
	}
	r.members.mu.Lock()
	defer r.members.mu.Unlock()
	for w := range r.waiters {
		if ids[w.GetId()] {
			w.end(errWaiterCancelled)
			delete(r.waiters, w)
			open.Waiters = append(open.Waiters, w.Waiter)
		}
	}
	return open
}

// describe adds the open questions and their waiters to a status. The caller holds members.mu.
func (r *relay) describe(out *leaderpb.Status, now time.Time) {
	out.Questions, out.Waiters = r.questions, uint32(len(r.waiters))
	for w := range r.waiters {
		out.LongestRead = max(out.LongestRead, int64(now.Sub(time.UnixMilli(w.GetSince()))))
	}
}
