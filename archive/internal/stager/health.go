package stager

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// demoteFor is how long a repo that has failed is tried after the others.
const demoteFor = 30 * time.Second

var errStalled = errors.New("no answer in time")

// health is how the repos have been answering.
type health struct {
	mu       sync.Mutex
	lastByte time.Time
	failures map[string]time.Time
	// retryAfters has the repos whose servers have asked to be left alone.
	retryAfters map[string]retryAfter
	lastWait    time.Time // when a fetch last waited between rounds
}

type retryAfter struct {
	until time.Time
	cause *repo.TransientError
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

// avoid keeps all fetches from a repo for as long as its server has asked, if it has.
func (h *health) avoid(name string, cause *repo.TransientError) {
	if cause.RetryAfter == 0 {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.retryAfters == nil {
		h.retryAfters = map[string]retryAfter{}
	}
	h.retryAfters[name] = retryAfter{until: time.Now().Add(cause.RetryAfter), cause: cause}
}

// avoided returns the failure because of which a repo must not be asked yet, or nil.
func (h *health) avoided(name string) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if a := h.retryAfters[name]; time.Now().Before(a.until) {
		return a.cause
	}
	return nil
}

// beginsToWait notes that a fetch waits, and reports whether no other has lately.
func (h *health) beginsToWait() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	first := time.Since(h.lastWait) > demoteFor
	h.lastWait = time.Now()
	return first
}

// order moves the repos that have failed lately to the end.
func (h *health) order(names []string) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	var healthy, failing []string
	for _, name := range names {
		if time.Since(h.failures[name]) < demoteFor {
			failing = append(failing, name)
		} else {
			healthy = append(healthy, name)
		}
	}
	return slices.Concat(healthy, failing)
}
