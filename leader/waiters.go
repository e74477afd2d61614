package leader

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/scout-archive/scout/internal/rpc/wire"
)

// maxListed keeps a list of waiters within one message.
const maxListed = 100_000

var errDismissed = errors.New("dismissed")

// A waiter is a program whose question to an agent is open. The leader knows of
// it whether or not an agent runs, and the next leader does once it is asked again.
type waiter struct {
	*wire.Waiter
	end context.CancelCauseFunc
}

func (l *leader) askForWaiter(ctx context.Context, q *wire.Question, send func(*wire.Answer) error) error {
	ctx, end := context.WithCancelCause(ctx)
	w := &waiter{q.GetWaiter(), end}
	l.mu.Lock()
	l.waiters[w] = struct{}{}
	l.mu.Unlock()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.waiters, w)
		end(nil)
	}()
	err := l.askAgent(ctx, q, send)
	if errors.Is(context.Cause(ctx), errDismissed) {
		return send(&wire.Answer{Dismissed: true})
	}
	return err
}

func (l *leader) listWaiters() *wire.Waiters {
	var all []*wire.Waiter
	l.mu.Lock()
	for w := range l.waiters {
		all = append(all, w.Waiter)
	}
	l.mu.Unlock()
	slices.SortFunc(all, func(a, b *wire.Waiter) int { return cmp.Compare(a.GetSince(), b.GetSince()) })
	return &wire.Waiters{Waiters: all[:min(len(all), maxListed)]}
}

func (l *leader) dismiss(named *wire.Waiters) *wire.Waiters {
	ids, open := map[uint64]bool{}, &wire.Waiters{}
	for _, w := range named.GetWaiters() {
		ids[w.GetId()] = true
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for w := range l.waiters {
		if ids[w.GetId()] {
			w.end(errDismissed)
			delete(l.waiters, w)
			open.Waiters = append(open.Waiters, w.Waiter)
		}
	}
	return open
}
