package election

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

const workLeaseRenewalsPerTTL = 4

// workLeases keeps all of a coordinator's work leases under one etcd lease, which is renewed
// only while there are any.
//
// After any failure the lease is abandoned, and what is still wanted moves to a
// new one. So a key that could not be deleted, or whose writing went unanswered,
// expires by itself.
type workLeases struct {
	c *coordinator

	mu      sync.Mutex     // guards the rest, and is held through requests
	held    map[string]int // how many times each key has been acquired and not released
	lease   leaseID
	renewed time.Time
	stop    context.CancelFunc // ends renewLoop; nil until that starts
	closed  bool
}

func (c *coordinator) AcquireWorkLease(ctx context.Context, name string) (release func(), err error) {
	return c.workLeases.acquire(ctx, c.prefix+"claims/"+name)
}

func (w *workLeases) acquire(ctx context.Context, key string) (release func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return nil, errClosed
	}
	if w.held[key] == 0 {
		if err := w.ensureLease(ctx); err != nil {
			return nil, err
		}
		if err := w.put(ctx, key); err != nil {
			return nil, err
		}
	}
	w.held[key]++
	if w.stop == nil {
		var renewing context.Context
		renewing, w.stop = context.WithCancel(context.Background())
		go w.renewLoop(renewing)
	}
	return sync.OnceFunc(func() { w.release(key) }), nil
}

// put writes a key under the lease, unless it is another node's. A key that this node
// left under an abandoned lease is moved to the current one, or it would soon expire.
func (w *workLeases) put(ctx context.Context, key string) error {
	token := []byte(w.c.token)
	held, err := w.c.etcd.swap(ctx, key, entry{}, token, w.lease)
	if err == nil && string(held.value) == w.c.token && held.lease != w.lease {
		held, err = w.c.etcd.swap(ctx, key, held, token, w.lease)
	}
	switch {
	case err != nil:
		w.lease = noLease
	case string(held.value) != w.c.token:
		return ErrWorkLeased
	}
	return err
}

func (w *workLeases) release(key string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.held[key]--
	if w.held[key] > 0 {
		return
	}
	delete(w.held, key)
	ctx, cancel := context.WithTimeout(context.Background(), resignTimeout)
	defer cancel()
	if w.lease != noLease && w.c.etcd.remove(ctx, key, []byte(w.c.token)) != nil {
		w.lease = noLease
	}
}

// ensureLease leaves a lease with most of its time ahead, and all that is held under it.
func (w *workLeases) ensureLease(ctx context.Context) (err error) {
	sent := time.Now()
	if w.lease != noLease && sent.Sub(w.renewed) < w.c.ttl/workLeaseRenewalsPerTTL {
		return nil
	}
	if w.lease != noLease {
		err = w.c.etcd.keepAlive(ctx, w.lease)
	}
	if w.lease == noLease || errors.Is(err, rpctypes.ErrLeaseNotFound) {
		err = w.replaceLease(ctx)
	}
	w.renewed = sent
	if err != nil {
		w.lease = noLease
	}
	return err
}

func (w *workLeases) replaceLease(ctx context.Context) (err error) {
	w.lease, err = w.c.etcd.grant(ctx, w.c.ttl)
	if err != nil {
		return err
	}
	for key := range w.held {
		// Where another node has come between, both do the work.
		if err := w.put(ctx, key); err != nil && !errors.Is(err, ErrWorkLeased) {
			return err
		}
	}
	return nil
}

func (w *workLeases) renewLoop(ctx context.Context) {
	for sleep(ctx, w.c.ttl/workLeaseRenewalsPerTTL) {
		w.mu.Lock()
		if len(w.held) > 0 {
			attempt, cancel := context.WithTimeout(ctx, attemptTimeout)
			if err := w.ensureLease(attempt); err != nil {
				w.c.log.Debug("cannot renew this node's claims", "error", err)
			}
			cancel()
		}
		w.mu.Unlock()
	}
}

func (w *workLeases) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	if w.stop != nil {
		w.stop()
	}
	if w.lease != noLease && len(w.held) > 0 {
		ctx, cancel := context.WithTimeout(context.Background(), resignTimeout)
		defer cancel()
		_ = w.c.etcd.revoke(ctx, w.lease) // or else it expires
	}
	w.lease = noLease
}
