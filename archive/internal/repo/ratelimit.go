package repo

import (
	"context"
	"sync"
	"time"
)

const (
	// maxCredit is how much time spent idle lets later work go faster than the rate.
	maxCredit = time.Second
	// minWait is the shortest wait that is worth a timer. Shorter ones add up.
	minWait = time.Millisecond
)

// A RateLimiter holds some work to a rate. It is safe for concurrent use.
type RateLimiter struct {
	// Rate is how many units, such as bytes, a second allows; 0 for no limit.
	Rate int64

	mu        sync.Mutex
	allowedAt time.Time // when the rate allows all that has been done
}

// Wait returns once the rate allows n more units.
func (p *RateLimiter) Wait(ctx context.Context, n int) error {
	if p.Rate <= 0 {
		return ctx.Err()
	}
	wait := time.Until(p.reserve(n))
	if wait < minWait {
		return ctx.Err()
	}
	select {
	case <-time.After(wait):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *RateLimiter) reserve(n int) (allowedAt time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	if p.allowedAt.IsZero() {
		p.allowedAt = now
	} else if oldest := now.Add(-maxCredit); p.allowedAt.Before(oldest) {
		p.allowedAt = oldest
	}
	p.allowedAt = p.allowedAt.Add(time.Duration(n) * time.Second / time.Duration(p.Rate))
	return p.allowedAt
}
