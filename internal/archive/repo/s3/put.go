package s3

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/internal/archive/repo"
)

const partsInFlight = 3

// Put implements repo.Repo.
func (r *Repo) Put(ctx context.Context, id repo.ID, src io.Reader) (repo.Placement, repo.Report, error) {
	e := &encoder{object: object{archive: r.self.Archive, id: id, tag: tagObject, attempt: rand.Uint64()}, src: src}
	if err := r.store(ctx, e); err != nil {
		return nil, repo.Report{}, r.wrap(fmt.Errorf("write object %s: %w", id, err))
	}
	return e.placement(), repo.Report{}, nil
}

func (r *Repo) store(ctx context.Context, e *encoder) error {
	if err := r.checkOwner(ctx); err != nil {
		return err
	}
	first, err := e.nextPart()
	if err != nil {
		return err
	}
	if e.done {
		err = r.putWhole(ctx, r.key(e.object), first, minio.PutObjectOptions{})
	} else {
		err = r.putParts(ctx, e, first)
	}
	if err == nil {
		// A long write must not succeed if the repo changed hands meanwhile.
		err = r.checkOwner(ctx)
	}
	if err != nil {
		r.discard(ctx, e.object)
	}
	return err
}

// discard cleans up after a failed Put. What it cannot remove in time shows in List.
func (r *Repo) discard(ctx context.Context, o object) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), r.limits.read)
	defer cancel()
	_ = r.removeObject(ctx, o)
	_ = r.abortUploads(ctx, o)
}

// encoder turns a stream into the parts of an S3 object.
type encoder struct {
	object
	src  io.Reader
	done bool // the last part, with the trailer, has been returned
}

// nextPart allocates each part afresh: the HTTP client may still be reading a
// body after its request has failed.
func (e *encoder) nextPart() ([]byte, error) {
	part := bytes.NewBuffer(nil)
	if e.size > 0 {
		part.Grow(partSize + bytes.MinRead)
	}
	for part.Len() < partSize {
		start := part.Len()
		n, err := part.ReadFrom(io.LimitReader(e.src, cellSize))
		if err != nil {
			return nil, err
		}
		if n > 0 {
			part.Write(e.cellSum(part.Bytes()[start:], e.cells()))
		}
		if e.size += n; n < cellSize {
			e.done = true
			return append(part.Bytes(), e.trailer()...), nil
		}
	}
	return part.Bytes(), nil
}

// digest lets the server refuse a body that was damaged on the way.
func digest(body []byte) string {
	sum := md5.Sum(body)
	return base64.StdEncoding.EncodeToString(sum[:])
}

func (r *Repo) putWhole(ctx context.Context, key string, body []byte, options minio.PutObjectOptions) error {
	sum := digest(body)
	options.DisableContentSha256 = true
	return r.retry(ctx, r.limits.write, func(q request) error {
		_, err := r.client.PutObject(q.ctx, r.place.Bucket, key, q.watch(bytes.NewReader(body)), int64(len(body)), sum, "", options)
		return err
	})
}

// upload is a multipart upload in progress.
type upload struct {
	key, id string

	mu    sync.Mutex // guards parts
	parts []minio.CompletePart
}

func (r *Repo) putParts(ctx context.Context, e *encoder, first []byte) error {
	u := &upload{key: r.key(e.object)}
	if err := r.retry(ctx, r.limits.write, func(q request) (err error) {
		u.id, err = r.client.NewMultipartUpload(q.ctx, r.place.Bucket, u.key, minio.PutObjectOptions{})
		return err
	}); err != nil {
		return err
	}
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
	if err := cmp.Or(senders.Wait(), ctx.Err()); err != nil {
		return err
	}
	return r.complete(ctx, u, e.object)
}

func (r *Repo) putPart(ctx context.Context, u *upload, number int, body []byte) error {
	options := minio.PutObjectPartOptions{Md5Base64: digest(body), DisableContentSha256: true}
	return r.retry(ctx, r.limits.write, func(q request) error {
		part, err := r.client.PutObjectPart(q.ctx, r.place.Bucket, u.key, u.id, number, q.watch(bytes.NewReader(body)), int64(len(body)), options)
		if err == nil {
			u.mu.Lock()
			defer u.mu.Unlock()
			u.parts = append(u.parts, minio.CompletePart{PartNumber: number, ETag: part.ETag})
		}
		return err
	})
}

// complete believes the trailer rather than the answer: if the answer to a
// completion is lost, the retry is told that there is no such upload.
func (r *Repo) complete(ctx context.Context, u *upload, o object) error {
	slices.SortFunc(u.parts, func(a, b minio.CompletePart) int { return cmp.Compare(a.PartNumber, b.PartNumber) })
	err := r.retry(ctx, r.limits.write, func(q request) error {
		_, err := r.client.CompleteMultipartUpload(q.ctx, r.place.Bucket, u.key, u.id, u.parts, minio.PutObjectOptions{})
		return err
	})
	if absent := r.checkTrailer(ctx, o); absent != nil {
		return cmp.Or(err, absent)
	}
	return nil
}
