package election

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

const claimRenewalsPerTTL = 4

// claims keeps a coordinator's claims under one lease, which runs only while there are any.
//
// After any failure the lease is abandoned, and what is still wanted moves to a
// new one. So a key that could not be deleted, or whose writing went unanswered,
// expires by itself.
type claims struct {
	c *coordinator

	mu      sync.Mutex     // guards the rest, and is held through requests
	held    map[string]int // by key, how often
	lease   leaseID
	renewed time.Time
	stop    context.CancelFunc // ends keep; nil until that starts
	closed  bool
}

func (c *coordinator) AcquireWorkLease(ctx context.Context, name string) (release func(), err error) {
	return c.claims.take(ctx, c.prefix+"claims/"+name)
}

func (cs *claims) take(ctx context.Context, key string) (release func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.closed {
		return nil, errClosed
	}
	if cs.held[key] == 0 {
		if err = cs.ensureLease(ctx); err == nil {
			err = cs.put(ctx, key)
		}
		if err != nil {
			return nil, err
		}
	}
	cs.held[key]++
	if cs.stop == nil {
		var keeping context.Context
		keeping, cs.stop = context.WithCancel(context.Background())
		go cs.keep(keeping)
	}
	return sync.OnceFunc(func() { cs.release(key) }), nil
}

// put writes a key under the lease, unless it is another node's.
func (cs *claims) put(ctx context.Context, key string) error {
	token := []byte(cs.c.token)
	held, err := cs.c.etcd.swap(ctx, key, entry{}, token, cs.lease)
	if err == nil && string(held.value) == cs.c.token && held.lease != cs.lease {
		held, err = cs.c.etcd.swap(ctx, key, held, token, cs.lease)
	}
	switch {
	case err != nil:
		cs.lease = noLease
	case string(held.value) != cs.c.token:
		return ErrWorkLeased
	}
	return err
}

func (cs *claims) release(key string) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.held[key]--
	if cs.held[key] > 0 {
		return
	}
	delete(cs.held, key)
	ctx, cancel := context.WithTimeout(context.Background(), resignTimeout)
	defer cancel()
	if cs.lease != noLease && cs.c.etcd.remove(ctx, key, []byte(cs.c.token)) != nil {
		cs.lease = noLease
	}
}

// ensureLease leaves a lease with most of its time ahead, and all that is held under it.
func (cs *claims) ensureLease(ctx context.Context) (err error) {
	sent := time.Now()
	if cs.lease != noLease && sent.Sub(cs.renewed) < cs.c.ttl/claimRenewalsPerTTL {
		return nil
	}
	if cs.lease != noLease {
		err = cs.c.etcd.keepAlive(ctx, cs.lease)
	}
	if cs.lease == noLease || errors.Is(err, rpctypes.ErrLeaseNotFound) {
		err = cs.replaceLease(ctx)
	}
	cs.renewed = sent
	if err != nil {
		cs.lease = noLease
	}
	return err
}

func (cs *claims) replaceLease(ctx context.Context) (err error) {
	cs.lease, err = cs.c.etcd.grant(ctx, cs.c.ttl)
	if err != nil {
		return err
	}
	for key := range cs.held {
		// Where another node has come between, both do the work.
		if err := cs.put(ctx, key); err != nil && !errors.Is(err, ErrWorkLeased) {
			return err
		}
	}
	return nil
}

func (cs *claims) keep(ctx context.Context) {
	for sleep(ctx, cs.c.ttl/claimRenewalsPerTTL) {
		cs.mu.Lock()
		if len(cs.held) > 0 {
			attempt, cancel := context.WithTimeout(ctx, attemptTimeout)
			if err := cs.ensureLease(attempt); err != nil {
				cs.c.log.Debug("cannot renew this node's claims", "error", err)
			}
			cancel()
		}
		cs.mu.Unlock()
	}
}

func (cs *claims) close() {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.closed = true
	if cs.stop != nil {
		cs.stop()
	}
	if cs.lease != noLease && len(cs.held) > 0 {
		ctx, cancel := context.WithTimeout(context.Background(), resignTimeout)
		defer cancel()
		_ = cs.c.etcd.revoke(ctx, cs.lease) // or else it expires
	}
	cs.lease = noLease
}
