// Package logging keeps a node's log in one format, and short: it holds back
// messages that repeat, and takes in the lines of libraries with loggers of their own.
package logging

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// A message may come burst times at once, and after that once in each interval.
const (
	burst    = 10
	interval = time.Minute
)

// Throttle passes records to next, but holds back warnings and errors whose
// message has come too often. The last of those follows within a minute, with the
// number of the others as "suppressed". Messages are constants, so there are few.
func Throttle(next slog.Handler) slog.Handler {
	return throttle{next, &allowances{byMessage: map[string]*allowance{}}}
}

type throttle struct {
	slog.Handler
	*allowances
}

type allowances struct {
	mu        sync.Mutex
	byMessage map[string]*allowance
}

type allowance struct {
	// paid is when the lines so far will have been earned, at one an interval.
	paid time.Time
	// held is how many records wait. Only the last is kept.
	held int
	last slog.Record
	to   slog.Handler
}

func (t throttle) WithAttrs(attrs []slog.Attr) slog.Handler {
	return throttle{t.Handler.WithAttrs(attrs), t.allowances}
}

func (t throttle) WithGroup(name string) slog.Handler {
	return throttle{t.Handler.WithGroup(name), t.allowances}
}

func (t throttle) Handle(ctx context.Context, r slog.Record) error {
	if r.Level >= slog.LevelWarn && t.hold(r) {
		return nil
	}
	return t.Handler.Handle(ctx, r)
}

func (t throttle) hold(r slog.Record) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	a := t.byMessage[r.Message]
	if a == nil {
		a = &allowance{}
		t.byMessage[r.Message] = a
	}
	if a.held == 0 {
		if now := time.Now(); a.paid.Before(now) {
			a.paid = now
		}
		a.paid = a.paid.Add(interval)
		wait := time.Until(a.paid) - burst*interval
		if wait <= 0 {
			return false
		}
		time.AfterFunc(wait, func() { t.release(a) })
	}
	a.held, a.last, a.to = a.held+1, r.Clone(), t.Handler
	return true
}

func (t throttle) release(a *allowance) {
	t.mu.Lock()
	r, to, others := a.last, a.to, a.held-1
	*a = allowance{paid: a.paid}
	t.mu.Unlock()
	if others > 0 {
		r.AddAttrs(slog.Int("suppressed", others))
	}
	_ = to.Handle(context.Background(), r) // there is nowhere to report that
}
