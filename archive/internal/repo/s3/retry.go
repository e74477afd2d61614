package s3

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// limits are the waits of a retrier, and the size of a listing.
type limits struct {
	// A request is cut off after so long without progress. Some servers are
	// silent while they join the parts of an upload, so complete is long.
	read, write, complete time.Duration

	// The pause before a retry doubles from backoff up to maxBackoff.
	backoff, maxBackoff time.Duration

	// outage is how soon an outage is expected to end, and keys how soon refused
	// keys are expected to be replaced. Where waiting is not expected to help, a
	// request is still repeated for brief.
	outage, keys, brief time.Duration

	page int // keys in one listing
}

var defaultLimits = limits{
	read: 5 * time.Second, write: 15 * time.Second, complete: 5 * time.Minute,
	backoff: 100 * time.Millisecond, maxBackoff: 10 * time.Second,
	outage: 5 * time.Minute, keys: 30 * time.Second, brief: 3 * time.Second,
	page: 1000,
}

// maxStalls is how many times one request may be cut off.
const maxStalls = 2

// An action is a kind of request.
type action struct {
	permission string // as AWS names it
	stall      func(limits) time.Duration
	writes     bool
}

func readStall(l limits) time.Duration     { return l.read }
func writeStall(l limits) time.Duration    { return l.write }
func completeStall(l limits) time.Duration { return l.complete }

var (
	getObject      = action{permission: "s3:GetObject", stall: readStall}
	getVersioning  = action{permission: "s3:GetBucketVersioning", stall: readStall}
	getObjectLock  = action{permission: "s3:GetBucketObjectLockConfiguration", stall: readStall}
	listBucket     = action{permission: "s3:ListBucket", stall: writeStall}
	listVersions   = action{permission: "s3:ListBucketVersions", stall: writeStall}
	listUploads    = action{permission: "s3:ListBucketMultipartUploads", stall: writeStall}
	putObject      = action{permission: "s3:PutObject", stall: writeStall, writes: true}
	completeUpload = action{permission: "s3:PutObject", stall: completeStall, writes: true}
	abortUpload    = action{permission: "s3:AbortMultipartUpload", stall: writeStall, writes: true}
	deleteObject   = action{permission: "s3:DeleteObject", stall: writeStall, writes: true}
	deleteVersion  = action{permission: "s3:DeleteObjectVersion", stall: writeStall, writes: true}
)

// request is one try of an action. Its context ends if it stalls.
type request struct {
	*exchange
	ctx    context.Context
	client *minio.Core
}

// A retrier runs the requests to one server, and repeats those that fail in a way
// that may pass. It remembers outages from one request to the next.
type retrier struct {
	url       string // of the repo, for messages
	connector *connector
	limits    limits

	// answered is set once the server has answered any request.
	answered                            atomic.Bool
	readOutage, writeOutage, keysOutage outage
}

// withBriefRetries is for calls that a person waits for, unless their caller has chosen otherwise.
func (rt *retrier) withBriefRetries(ctx context.Context) context.Context {
	return repo.WithRetryTimeout(ctx, repo.RetryTimeout(ctx, rt.limits.brief))
}

// retry runs op until it succeeds, fails for good, or has had its time. Every
// failure but the end of ctx matches repo.ErrUnavailable.
func (rt *retrier) retry(ctx context.Context, a action, op func(request) error) error {
	began, pause, stalls := time.Now(), rt.limits.backoff, 0
	for {
		client := rt.connector.current(keysMaxAge)
		retryAfter, err := try(ctx, client, a.stall(rt.limits), op)
		if err != nil && ctx.Err() != nil {
			return ctx.Err()
		}
		why := causeOf(err)
		// Some servers say only "access denied" of a key that they no longer know.
		if (why == staleKeys || denied(err)) && rt.connector.current(0) != client {
			continue
		}
		expectedFor := rt.recordOutcome(a, why)
		if why == definitive {
			return rt.explain(a, err)
		}
		if errors.Is(err, repo.ErrTimeout) {
			stalls++
		}
		wait := max(pause/2+rand.N(pause/2), retryAfter)
		if stalls == maxStalls || !rt.mayWait(ctx, why, time.Since(began), wait, expectedFor) {
			// The caller may have more time than it has given to this call.
			if expectedFor > wait {
				err = &repo.TransientError{Err: err, RetryAfter: retryAfter}
			}
			return rt.explain(a, err)
		}
		if err := sleep(ctx, wait); err != nil {
			return err
		}
		pause = min(2*pause, rt.limits.maxBackoff)
	}
}

// mayWait decides on one more pause for a request that has been failing for elapsed,
// and whose failure is expected to last no longer than expectedFor.
func (rt *retrier) mayWait(ctx context.Context, why cause, elapsed, wait, expectedFor time.Duration) bool {
	switch {
	case elapsed+wait > repo.RetryTimeout(ctx, rt.limits.outage):
		return false
	case elapsed+wait <= rt.limits.brief:
		return true
	case why == noAnswer && !rt.answered.Load():
		return false // a wrong endpoint is more likely than an outage
	}
	return wait <= expectedFor
}

func try(ctx context.Context, client *minio.Core, limit time.Duration, op func(request) error) (retryAfter time.Duration, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(limit, func() { cancel(repo.ErrTimeout) })
	defer watchdog.Stop()
	x := &exchange{progress: func() { watchdog.Reset(limit) }}
	err = op(request{exchange: x, ctx: withExchange(ctx, x), client: client})
	if err != nil && errors.Is(context.Cause(ctx), repo.ErrTimeout) {
		err = fmt.Errorf("%w (%v); check the server and the network", repo.ErrTimeout, limit)
	}
	return time.Duration(x.retryAfter.Load()), err
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// explain names the place of a request's last failure, and the next step if one is known.
func (rt *retrier) explain(a action, err error) error {
	var advice string
	switch {
	case err == nil:
		return nil
	case causeOf(err) == staleKeys:
		advice = "; " + rt.connector.remedy()
	case denied(err):
		advice = "; check that the keys are valid and have " + a.permission
	case untrusted(err):
		advice = "; give the certificate of the server's authority as ca_file"
	}
	// Ceph sends no message, and those of other servers do not name the code.
	if code := responseOf(err).Code; code != "" {
		return fmt.Errorf("%w: %s: %s (%w)%s", repo.ErrUnavailable, rt.url, code, err, advice)
	}
	return fmt.Errorf("%w: %s: %w%s", repo.ErrUnavailable, rt.url, err, advice)
}

// cleanUpContext gives a few seconds in which to tidy up, even if ctx has ended.
func (rt *retrier) cleanUpContext(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), rt.limits.read)
}
