package s3

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/archive/internal/repo"
)

const (
	partsInFlight = 3
	// longestCompletion ends the wait for a server that sends white space for ever.
	longestCompletion = time.Hour
)

// upload is a multipart upload in progress.
type upload struct {
	key, id string

	mu    sync.Mutex // guards parts
	parts []minio.CompletePart
}

// putParts stores an object that has more than its first part.
func (r *Repo) putParts(ctx context.Context, e *encoder, first []byte) error {
	u, err := r.beginUpload(ctx, r.key(e.object))
	if err != nil {
		return err
	}
	err = r.sendParts(ctx, u, e, first)
	if err == nil {
		err = r.checkOwner(ctx)
	}
	if err == nil {
		err = r.complete(ctx, u, func() error {
			_, err := r.checkTrailer(ctx, e.object)
			return err
		})
	}
	if err != nil {
		r.abandon(ctx, u)
	}
	return err
}

func (r *Repo) beginUpload(ctx context.Context, key string) (*upload, error) {
	u := &upload{key: key}
	err := r.retry(ctx, putObject, func(q request) (err error) {
		u.id, err = q.client.NewMultipartUpload(q.ctx, r.place.Bucket, key, minio.PutObjectOptions{})
		return err
	})
	return u, err
}

// abandon aborts an upload by its id, which needs no permission to list
// uploads, and then any twin that a retry began. What remains shows in List.
func (r *Repo) abandon(ctx context.Context, u *upload) {
	ctx, cancel := r.cleanUpContext(ctx)
	defer cancel()
	_ = r.abort(ctx, u.key, u.id)
	_ = r.abortUploads(ctx, u.key)
}

func (r *Repo) sendParts(ctx context.Context, u *upload, e *encoder, first []byte) error {
	senders, sending := errgroup.WithContext(ctx)
	senders.SetLimit(partsInFlight)
	senders.Go(func() error { return r.putPart(sending, u, 1, first) })
	for number := 2; !e.done && sending.Err() == nil; number++ {
		part, err := e.nextPart()
		if number > maxParts {
			err = fmt.Errorf("it needs more than S3's %d parts; lower chunk_size", maxParts)
		}
		if err != nil {
			return cmp.Or(err, senders.Wait())
		}
		senders.Go(func() error { return r.putPart(sending, u, number, part) })
	}
	return cmp.Or(senders.Wait(), ctx.Err())
}

func (r *Repo) putPart(ctx context.Context, u *upload, number int, body []byte) error {
	options := minio.PutObjectPartOptions{Md5Base64: digest(body), DisableContentSha256: true}
	return r.retry(ctx, putObject, func(q request) error {
		part, err := q.client.PutObjectPart(q.ctx, r.place.Bucket, u.key, u.id, number, q.watch(bytes.NewReader(body)), int64(len(body)), options)
		if err == nil {
			u.mu.Lock()
			defer u.mu.Unlock()
			u.parts = append(u.parts, minio.CompletePart{PartNumber: number, ETag: part.ETag})
		}
		return err
	})
}

// complete believes check, which reads the object, rather than the answer. If
// the answer to a completion is lost, the retry is told that there is no such
// upload, perhaps while the server is still joining the parts.
func (r *Repo) complete(ctx context.Context, u *upload, check func() error) error {
	slices.SortFunc(u.parts, func(a, b minio.CompletePart) int { return cmp.Compare(a.PartNumber, b.PartNumber) })
	tries := 0
	err := r.retry(ctx, completeUpload, func(q request) error {
		tries++
		limited, cancel := context.WithTimeout(q.ctx, longestCompletion)
		defer cancel()
		_, err := q.client.CompleteMultipartUpload(limited, r.place.Bucket, u.key, u.id, u.parts, minio.PutObjectOptions{})
		return err
	})
	absent := check()
	if tries > 1 && answer(err).Code == minio.NoSuchUpload {
		deadline := time.Now().Add(repo.Patience(ctx, r.limits.patience))
		for pause := r.limits.backoff; missing(absent) && time.Now().Before(deadline); pause = min(2*pause, r.limits.maxBackoff) {
			if err := sleep(ctx, pause); err != nil {
				return err
			}
			absent = check()
		}
	}
	if absent != nil {
		return cmp.Or(err, absent)
	}
	return nil
}
