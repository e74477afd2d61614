package s3

import (
	"sync"
	"time"
)

// recordOutcome notes how a request ended, and returns for how much longer such a
// failure is still expected to pass.
//
// That time runs from the start of an outage, not of a request. Otherwise a server
// that is down for a day would hold up each call anew, and with it the work for other
// repos. Reads and writes are tracked apart, as a server may fail only one.
func (rt *retrier) recordOutcome(a action, why cause) time.Duration {
	if why != noAnswer {
		rt.answered.Store(true)
	}
	service := &rt.readOutage
	if a.writes {
		service = &rt.writeOutage
	}
	switch {
	case why == definitive:
		service.end()
		rt.keysOutage.end()
		return 0
	case why != staleKeys:
		return rt.limits.outage - service.extend(rt.limits.outage)
	case rt.connector.keysCanChange():
		return rt.limits.keys - rt.keysOutage.extend(rt.limits.outage)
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
