package election

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

const (
	// Renewing this often leaves most of the TTL for etcd to elect a leader of
	// its own after losing one.
	renewalsPerTTL = 10
	resignTimeout  = 500 * time.Millisecond
)

var errDeposed = errors.New("another node holds the leader key")

// tenure keeps the leader key under a running lease.
type tenure struct {
	c        *coordinator
	value    []byte
	lease    leaseID                   // belongs to keep while that runs
	deadline atomic.Pointer[time.Time] // nil while there is no lease
	stop     context.CancelFunc
	lost     chan struct{} // closed when keep returns
	resign   sync.Once
}

func newTenure(c *coordinator, value []byte) *tenure {
	return &tenure{c: c, value: value, lost: make(chan struct{})}
}

func (t *tenure) Valid() bool {
	deadline := t.deadline.Load()
	return deadline != nil && time.Now().Before(*deadline)
}

func (t *tenure) Lost() <-chan struct{} { return t.lost }

func (t *tenure) over() bool {
	select {
	case <-t.lost:
		return true
	default:
		return false
	}
}

func (t *tenure) Resign() {
	t.resign.Do(func() {
		t.stop()
		<-t.lost
		ctx, cancel := context.WithTimeout(context.Background(), resignTimeout)
		defer cancel()
		if err := t.c.etcd.revoke(ctx, t.lease); err != nil {
			t.c.log.Debug("leaving the leader's lease to expire", "error", err)
		}
	})
}

func (t *tenure) owns(held entry) bool {
	return held.exists && held.lease == t.lease && bytes.Equal(held.value, t.value)
}

func (t *tenure) extend(sent time.Time) {
	deadline := sent.Add(t.c.ttl)
	t.deadline.Store(&deadline)
}

// take replaces old under a new lease, and returns what the key then holds.
func (t *tenure) take(ctx context.Context, old entry) (entry, error) {
	sent := time.Now()
	lease, err := t.c.etcd.grant(ctx, t.c.ttl)
	if err != nil {
		return entry{}, err
	}
	t.lease = lease
	held, err := t.c.etcd.swap(ctx, t.c.leaderKey(), old, t.value, lease)
	if err == nil && t.owns(held) {
		t.extend(sent)
	}
	return held, err
}

func (t *tenure) start() {
	ctx, stop := context.WithCancel(context.Background())
	t.stop = stop
	go t.keep(ctx)
}

func (t *tenure) keep(ctx context.Context) {
	defer close(t.lost)
	defer t.deadline.Store(nil)
	interval, warned := t.c.ttl/renewalsPerTTL, false
	for pause := interval; sleep(ctx, pause); {
		switch err := t.renew(ctx); {
		case errors.Is(err, errDeposed) || ctx.Err() != nil:
			return
		case err == nil:
			if warned {
				t.c.log.Info("the leader's lease is running again")
			}
			pause, warned = interval, false
		default:
			if !warned && !t.Valid() {
				t.c.log.Warn("cannot renew the leader's lease; the volume waits for etcd", "error", err)
				warned = true
			}
			pause = retryPause
		}
	}
}

// renew extends the lease and then reads the key. The read shows that a quorum
// agrees, which a renewal does not, and that nobody has removed the key.
func (t *tenure) renew(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, max(attemptTimeout, t.c.ttl/2))
	defer cancel()
	sent := time.Now()
	err := t.c.etcd.keepAlive(ctx, t.lease)
	expired := errors.Is(err, rpctypes.ErrLeaseNotFound)
	if expired {
		t.deadline.Store(nil)
	} else if err != nil {
		return err
	}
	held, err := t.c.etcd.get(ctx, t.c.leaderKey())
	if err != nil {
		return err
	}
	if !expired && t.owns(held) {
		t.extend(sent)
		return nil
	}
	t.deadline.Store(nil)
	if !t.heldByAnother(held) {
		if held, err = t.take(ctx, held); err != nil {
			return err
		}
	}
	if t.heldByAnother(held) {
		return errDeposed
	}
	return nil
}

func (t *tenure) heldByAnother(held entry) bool {
	return held.exists && !bytes.Equal(held.value, t.value)
}
