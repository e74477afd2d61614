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

// leadership keeps the leader key under a running lease.
type leadership struct {
	c        *coordinator
	value    []byte
	lease    leaseID                   // belongs to renewLoop while that runs
	deadline atomic.Pointer[time.Time] // nil while there is no lease
	stop     context.CancelFunc
	lost     chan struct{} // closed when renewLoop returns
	resign   sync.Once
}

func newLeadership(c *coordinator, value []byte) *leadership {
	return &leadership{c: c, value: value, lost: make(chan struct{})}
}

func (l *leadership) Valid() bool {
	deadline := l.deadline.Load()
	return deadline != nil && time.Now().Before(*deadline)
}

func (l *leadership) Lost() <-chan struct{} { return l.lost }

func (l *leadership) ended() bool {
	select {
	case <-l.lost:
		return true
	default:
		return false
	}
}

func (l *leadership) Resign() {
	l.resign.Do(func() {
		l.stop()
		<-l.lost
		ctx, cancel := context.WithTimeout(context.Background(), resignTimeout)
		defer cancel()
		if err := l.c.etcd.revoke(ctx, l.lease); err != nil {
			l.c.log.Debug("leaving the leader's lease to expire", "error", err)
		}
	})
}

func (l *leadership) owns(held entry) bool {
	return held.exists && held.lease == l.lease && bytes.Equal(held.value, l.value)
}

// extend counts from when the request was sent. etcd counts from when it arrived, so
// Valid turns false before etcd can give the key to another node.
func (l *leadership) extend(sent time.Time) {
	deadline := sent.Add(l.c.ttl)
	l.deadline.Store(&deadline)
}

// takeKey replaces old under a new lease, and returns what the key then holds.
func (l *leadership) takeKey(ctx context.Context, old entry) (entry, error) {
	sent := time.Now()
	lease, err := l.c.etcd.grant(ctx, l.c.ttl)
	if err != nil {
		return entry{}, err
	}
	l.lease = lease
	held, err := l.c.etcd.swap(ctx, l.c.leaderKey(), old, l.value, lease)
	if err == nil && l.owns(held) {
		l.extend(sent)
	}
	return held, err
}

func (l *leadership) start() {
	ctx, stop := context.WithCancel(context.Background())
	l.stop = stop
	go l.renewLoop(ctx)
}

func (l *leadership) renewLoop(ctx context.Context) {
	defer close(l.lost)
	defer l.deadline.Store(nil)
	interval, warned := l.c.ttl/renewalsPerTTL, false
	for pause := interval; sleep(ctx, pause); {
		switch err := l.renew(ctx); {
		case errors.Is(err, errDeposed) || ctx.Err() != nil:
			return
		case err == nil:
			if warned {
				l.c.log.Info("the leader's lease is running again")
			}
			pause, warned = interval, false
		default:
			if !warned && !l.Valid() {
				l.c.log.Warn("cannot renew the leader's lease; the volume waits for etcd", "error", err)
				warned = true
			}
			pause = retryPause
		}
	}
}

// renew extends the lease and then reads the key. The read shows that a quorum
// agrees, which a renewal does not, and that nobody has removed the key.
func (l *leadership) renew(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, max(attemptTimeout, l.c.ttl/2))
	defer cancel()
	sent := time.Now()
	err := l.c.etcd.keepAlive(ctx, l.lease)
	expired := errors.Is(err, rpctypes.ErrLeaseNotFound)
	if expired {
		l.deadline.Store(nil)
	} else if err != nil {
		return err
	}
	held, err := l.c.etcd.get(ctx, l.c.leaderKey())
	if err != nil {
		return err
	}
	if !expired && l.owns(held) {
		l.extend(sent)
		return nil
	}
	l.deadline.Store(nil)
	if !l.heldByAnother(held) {
		if held, err = l.takeKey(ctx, held); err != nil {
			return err
		}
	}
	if l.heldByAnother(held) {
		return errDeposed
	}
	return nil
}

func (l *leadership) heldByAnother(held entry) bool {
	return held.exists && !bytes.Equal(held.value, l.value)
}
