package s3

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Put implements repo.Repo.
func (r *Repo) Put(ctx context.Context, id repo.ID, src io.Reader) (repo.Placement, repo.Report, error) {
	e := &encoder{object: object{archive: r.self.Archive, id: id, tag: tagObject, attempt: rand.Uint64()}, src: src}
	if err := r.store(ctx, e); err != nil {
		return nil, repo.Report{}, r.wrap(fmt.Errorf("write object %s: %w", id, err))
	}
	return e.placement(), repo.Report{}, nil
}

// store checks the owner just before the object appears, and again afterwards.
//
// An object that has appeared is never taken back, though the Put fails. A volume
// that is taking over may have listed it already, and would refer to it.
func (r *Repo) store(ctx context.Context, e *encoder) error {
	if r.self.ReadOnly {
		return repo.ErrReadOnly
	}
	first, err := e.nextPart()
	if err != nil {
		return err
	}
	if err := r.checkOwner(ctx); err != nil {
		return err
	}
	if e.done {
		err = r.putWhole(ctx, r.key(e.object), first, condition{})
	} else {
		err = r.putParts(ctx, e, first)
	}
	if err != nil {
		return err
	}
	// A long write must not succeed if the repo changed hands meanwhile.
	return r.checkOwner(ctx)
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
		e.size += n
		if n < cellSize {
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

func (r *Repo) putWhole(ctx context.Context, key string, body []byte, c condition) error {
	sum := digest(body)
	return r.retry(ctx, putObject, func(q request) error {
		options := minio.PutObjectOptions{DisableContentSha256: true}
		c.apply(q, &options)
		_, err := q.client.PutObject(q.ctx, r.place.Bucket, key, q.watch(bytes.NewReader(body)), int64(len(body)), sum, "", options)
		return err
	})
}
