// Package logging keeps a node's log in one format, and short: it holds back
// messages that repeat, and takes in the lines of libraries with loggers of their own.
//
// No warning goes uncounted, and a flood of one message hides no other.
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
	return throttle{next, &rateLimits{byMessage: map[string]*rateLimit{}}}
}

type throttle struct {
	slog.Handler
	*rateLimits
}

type rateLimits struct {
	mu        sync.Mutex
	byMessage map[string]*rateLimit
}

type rateLimit struct {
	// fullAt is when a whole burst will be allowed again. Each line puts it off by an interval.
	fullAt time.Time
	// suppressed is how many records wait. Only the last is kept.
	suppressed int
	last       slog.Record
	to         slog.Handler
}

func (t throttle) WithAttrs(attrs []slog.Attr) slog.Handler {
	return throttle{t.Handler.WithAttrs(attrs), t.rateLimits}
}

func (t throttle) WithGroup(name string) slog.Handler {
	return throttle{t.Handler.WithGroup(name), t.rateLimits}
}

func (t throttle) Handle(ctx context.Context, r slog.Record) error {
	if r.Level >= slog.LevelWarn && t.suppress(r) {
		return nil
	}
	return t.Handler.Handle(ctx, r)
}

func (t throttle) suppress(r slog.Record) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	limit := t.byMessage[r.Message]
	if limit == nil {
		limit = &rateLimit{}
		t.byMessage[r.Message] = limit
	}
	if limit.suppressed == 0 {
		if now := time.Now(); limit.fullAt.Before(now) {
			limit.fullAt = now
		}
		limit.fullAt = limit.fullAt.Add(interval)
		wait := time.Until(limit.fullAt) - burst*interval
		if wait <= 0 {
			return false
		}
		time.AfterFunc(wait, func() { t.flush(limit) })
	}
	limit.suppressed++
	limit.last, limit.to = r.Clone(), t.Handler
	return true
}

func (t throttle) flush(limit *rateLimit) {
	t.mu.Lock()
	r, to, others := limit.last, limit.to, limit.suppressed-1
	*limit = rateLimit{fullAt: limit.fullAt}
	t.mu.Unlock()
	if others > 0 {
		r.AddAttrs(slog.Int("suppressed", others))
	}
	_ = to.Handle(context.Background(), r) // there is nowhere to report that
}
