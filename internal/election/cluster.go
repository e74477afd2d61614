package election

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	// hedgeDelay is how long a member may be silent before the next is asked too.
	hedgeDelay = 150 * time.Millisecond
	retryPause = 25 * time.Millisecond
)

// cluster sends requests to whichever member of an etcd answers.
//
// It speaks etcd's gRPC API directly. The stock client takes the members in
// turn, so a frozen one swallows a share of the requests for longer than a
// lease lasts; and it reports every failure to connect as a timeout.
type cluster struct {
	members   []*member
	preferred atomic.Int64  // the member that answered last
	id        atomic.Uint64 // the cluster id in the first answer
}

func (c *cluster) close() {
	for _, m := range c.members {
		m.conn.Close()
	}
}

// A request must be harmless to repeat: several members may each carry it out.
type request[T any] func(ctx context.Context, m *member) (T, error)

type answer[T any] struct {
	member int
	value  T
	err    error
}

// ask returns the first answer to r. It starts with the preferred member, adds
// the next after each failure or silence, and goes on until ctx ends.
func ask[T any](ctx context.Context, c *cluster, r request[T]) (T, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan answer[T], len(c.members))
	asked := make([]bool, len(c.members))
	next := int(c.preferred.Load())
	last := answer[T]{member: next, err: errNoAnswer}
	for timer := time.NewTimer(0); ; {
		select {
		case <-timer.C:
			if i := next; !asked[i] {
				asked[i] = true
				go func() {
					value, err := send(ctx, c.members[i], r)
					answers <- answer[T]{i, value, err}
				}()
			}
			next = (next + 1) % len(c.members)
			timer.Reset(hedgeDelay)
		case a := <-answers:
			if a.err == nil {
				c.preferred.Store(int64(a.member))
				return a.value, nil
			}
			if !transient(a.err) {
				return a.value, c.members[a.member].wrapError(a.err)
			}
			if code(a.err) != codes.DeadlineExceeded && ctx.Err() == nil {
				last = a
			}
			asked[a.member] = false
			timer.Reset(retryPause)
		case <-ctx.Done():
			if errors.Is(ctx.Err(), context.Canceled) {
				return last.value, ctx.Err()
			}
			return last.value, c.members[last.member].wrapError(last.err)
		}
	}
}

var (
	errNoAnswer     = errors.New("no answer")
	errOtherCluster = errors.New("it belongs to another cluster")
)

// transient reports whether another member, or a later try, may do better.
func transient(err error) bool {
	c := code(err)
	return c == codes.Unavailable || c == codes.DeadlineExceeded || c == codes.Unknown || c == codes.Internal
}

func code(err error) codes.Code {
	if etcdErr, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		return etcdErr.Code()
	}
	return status.Code(err)
}

// checkID keeps a list of endpoints that mixes two clusters from making two leaders.
func (c *cluster) checkID(id uint64) error {
	if !c.id.CompareAndSwap(0, id) && c.id.Load() != id {
		return fmt.Errorf("%w, %x rather than %x", errOtherCluster, id, c.id.Load())
	}
	return nil
}
