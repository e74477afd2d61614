package s3

import (
	"bytes"
	"cmp"
	"context"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/minio/minio-go/v7"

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

func (b *bucket) beginUpload(ctx context.Context, key string) (*upload, error) {
	u := &upload{key: key}
	err := b.requests.retry(ctx, putObject, func(q request) (err error) {
		u.id, err = q.client.NewMultipartUpload(q.ctx, b.name, key, minio.PutObjectOptions{})
		return err
	})
	return u, err
}

// abandon aborts an upload by its id, which needs no permission to list
// uploads, and then any duplicate that a retry began. What remains shows in List.
func (b *bucket) abandon(ctx context.Context, u *upload) {
	ctx, cancel := b.requests.cleanUpContext(ctx)
	defer cancel()
	_ = b.abort(ctx, u.key, u.id)
	_ = b.abortUploads(ctx, u.key)
}

func (b *bucket) putPart(ctx context.Context, u *upload, number int, body []byte) error {
	options := minio.PutObjectPartOptions{Md5Base64: digest(body), DisableContentSha256: true}
	return b.requests.retry(ctx, putObject, func(q request) error {
		part, err := q.client.PutObjectPart(q.ctx, b.name, u.key, u.id, number, q.watch(bytes.NewReader(body)), int64(len(body)), options)
		if err == nil {
			u.mu.Lock()
			defer u.mu.Unlock()
			u.parts = append(u.parts, minio.CompletePart{PartNumber: number, ETag: part.ETag})
		}
		return err
	})
}

// complete finishes an upload. It believes check, which reads the object, and not the
// server's answer. If the answer to a completion is lost, the retry is told that there
// is no such upload, perhaps while the server is still joining the parts. In that case
// it keeps looking for the object until the retry timeout.
func (b *bucket) complete(ctx context.Context, u *upload, check func() error) error {
	slices.SortFunc(u.parts, func(a, b minio.CompletePart) int { return cmp.Compare(a.PartNumber, b.PartNumber) })
	tries := 0
	err := b.requests.retry(ctx, completeUpload, func(q request) error {
		tries++
		limited, cancel := context.WithTimeout(q.ctx, longestCompletion)
		defer cancel()
		_, err := q.client.CompleteMultipartUpload(limited, b.name, u.key, u.id, u.parts, minio.PutObjectOptions{})
		return err
	})
	absent := check()
	if tries > 1 && responseOf(err).Code == minio.NoSuchUpload {
		deadline := time.Now().Add(repo.RetryTimeout(ctx, b.requests.limits.outage))
		for pause := b.requests.limits.backoff; missing(absent) && time.Now().Before(deadline); pause = min(2*pause, b.requests.limits.maxBackoff) {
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

func (b *bucket) uploads(ctx context.Context, prefix string) iter.Seq2[minio.ObjectMultipartInfo, error] {
	return func(yield func(minio.ObjectMultipartInfo, error) bool) {
		for page := (minio.ListMultipartUploadsResult{IsTruncated: true}); page.IsTruncated; {
			key, id := page.NextKeyMarker, page.NextUploadIDMarker
			err := b.requests.retry(ctx, listUploads, func(q request) (err error) {
				page, err = q.client.ListMultipartUploads(q.ctx, b.name, prefix, key, id, "", b.requests.limits.page)
				return err
			})
			if err == nil && page.IsTruncated && page.NextKeyMarker == key && page.NextUploadIDMarker == id {
				err = errListingStuck
			}
			if err != nil {
				// Some servers answer so for a bucket that has never had an upload.
				if responseOf(err).Code != minio.NoSuchUpload {
					yield(minio.ObjectMultipartInfo{}, err)
				}
				return
			}
			for _, u := range page.Uploads {
				if !yield(u, nil) {
					return
				}
			}
		}
	}
}

// abortUploads ends every upload to a key: a retry can have begun two.
func (b *bucket) abortUploads(ctx context.Context, key string) error {
	for u, err := range b.uploads(ctx, key) {
		if err == nil && u.Key == key {
			err = b.abort(ctx, key, u.UploadID)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *bucket) abort(ctx context.Context, key, uploadID string) error {
	err := b.requests.retry(ctx, abortUpload, func(q request) error {
		return q.client.AbortMultipartUpload(q.ctx, b.name, key, uploadID)
	})
	if responseOf(err).Code == minio.NoSuchUpload {
		return nil
	}
	return err
}
