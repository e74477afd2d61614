package s3

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/internal/archive/repo"
)

// With the default limits, a read gives up within 15 seconds: two stalls of 5,
// and about 3 of backoff. Any other request takes two stalls of 15.
const (
	maxTries  = 6
	maxStalls = 2
)

// request is one try of an operation. Its context ends if it stalls.
type request struct {
	ctx      context.Context
	progress func()
}

// watch counts each read of a body as progress.
func (q request) watch(body io.Reader) io.Reader { return watched{body, q.progress} }

type watched struct {
	body     io.Reader
	progress func()
}

func (w watched) Read(p []byte) (int, error) {
	n, err := w.body.Read(p)
	w.progress()
	return n, err
}

// retry runs op until it succeeds, fails for good, or has had its tries. Every
// failure but the end of ctx matches repo.ErrUnavailable.
func (r *Repo) retry(ctx context.Context, limit time.Duration, op func(request) error) error {
	stalls := 0
	for tries, pause := 1, r.limits.backoff; ; tries, pause = tries+1, 2*pause {
		err := try(ctx, limit, op)
		if errors.Is(err, repo.ErrTimeout) {
			stalls++
		}
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case tries == maxTries || stalls == maxStalls || !transient(err):
			return fmt.Errorf("%w: %s: %w", repo.ErrUnavailable, r.where(), err)
		}
		select {
		case <-time.After(pause/2 + rand.N(pause/2)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func try(ctx context.Context, limit time.Duration, op func(request) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(limit, func() { cancel(repo.ErrTimeout) })
	defer watchdog.Stop()
	err := op(request{ctx: ctx, progress: func() { watchdog.Reset(limit) }})
	if err != nil && errors.Is(context.Cause(ctx), repo.ErrTimeout) {
		return fmt.Errorf("%w (%v); check the server and the network", repo.ErrTimeout, limit)
	}
	return err
}

// answer gives the server's part of an error, which is zero if it did not answer.
func answer(err error) minio.ErrorResponse {
	response, _ := errors.AsType[minio.ErrorResponse](err)
	return response
}

func transient(err error) bool {
	a := answer(err)
	return a.StatusCode < http.StatusMultipleChoices || a.StatusCode >= http.StatusInternalServerError && !unsupported(err) ||
		a.StatusCode == http.StatusTooManyRequests || a.StatusCode == http.StatusRequestTimeout ||
		a.Code == "RequestTimeout" || a.Code == "BadDigest"
}

func unsupported(err error) bool { return answer(err).StatusCode == http.StatusNotImplemented }

func missing(err error) bool { return answer(err).Code == minio.NoSuchKey }

// get reads from an offset until buf is full or the object ends.
func (r *Repo) get(ctx context.Context, key string, offset int64, buf []byte) (got []byte, etag string, err error) {
	err = r.retry(ctx, r.limits.read, func(q request) error {
		var options minio.GetObjectOptions
		if err := options.SetRange(offset, offset+int64(len(buf))-1); err != nil {
			return err
		}
		body, info, _, err := r.client.GetObject(q.ctx, r.place.Bucket, key, options)
		if err != nil {
			return err
		}
		defer body.Close()
		got, etag = buf, info.ETag
		if info.Size >= 0 && info.Size < int64(len(buf)) {
			got = buf[:info.Size]
		}
		_, err = io.ReadFull(q.watch(body), got)
		return err
	})
	if answer(err).StatusCode == http.StatusRequestedRangeNotSatisfiable {
		return nil, "", nil
	}
	return got, etag, err
}
