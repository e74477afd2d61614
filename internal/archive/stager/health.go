package stager

import (
	"errors"
	"slices"
	"sync"
	"time"
)

// doubtFor is how long a repo that has failed is tried after the others.
const doubtFor = 30 * time.Second

var errStalled = errors.New("no answer in time")

// health is how the repos have been answering.
type health struct {
	mu       sync.Mutex
	lastByte time.Time
	failures map[string]time.Time
}

func (h *health) progressed() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lastByte = time.Now()
}

// idleSince returns for how long, after start, no repo has sent a byte.
func (h *health) idleSince(start time.Time) time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	return min(time.Since(start), time.Since(h.lastByte))
}

func (h *health) failed(name string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failures == nil {
		h.failures = map[string]time.Time{}
	}
	h.failures[name] = time.Now()
}

// order moves the repos that have failed lately to the end.
func (h *health) order(names []string) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	var sound, doubted []string
	for _, name := range names {
		if time.Since(h.failures[name]) < doubtFor {
			doubted = append(doubted, name)
		} else {
			sound = append(sound, name)
		}
	}
	return slices.Concat(sound, doubted)
}
