package s3

import (
	"sync"
	"time"
)

// outlook records how a request ended, and returns for how much longer such a failure is expected to pass.
//
// Patience runs from the start of an outage, not of a request. Otherwise a
// server that is down for a day would hold up each call anew, and with it the
// work for other repos. Reads and writes are apart, as a server may fail only one.
func (r *Repo) outlook(a action, why cause) time.Duration {
	if why != silent {
		r.answered.Store(true)
	}
	service := &r.readOutage
	if a.writes {
		service = &r.writeOutage
	}
	switch {
	case why == settled:
		service.end()
		r.keysOutage.end()
		return 0
	case why != staleKeys:
		return r.limits.patience - service.extend(r.limits.patience)
	case r.connector.keysCanChange():
		return r.limits.keys - r.keysOutage.extend(r.limits.patience)
	}
	return 0
}

// An outage is a run of failures with no success between them.
type outage struct {
	mu          sync.Mutex
	first, last time.Time
}

// extend adds a failure, and returns how long the outage has lasted. After a
// gap with no request at all, nothing says that it is still the same one.
func (o *outage) extend(maxGap time.Duration) time.Duration {
	o.mu.Lock()
	defer o.mu.Unlock()
	now := time.Now()
	if o.last.IsZero() || now.Sub(o.last) > maxGap {
		o.first = now
	}
	o.last = now
	return now.Sub(o.first)
}

func (o *outage) end() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.last = time.Time{}
}
