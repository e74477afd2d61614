package s3

import (
	"context"
	"fmt"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/internal/archive/repo"
)

// Delete implements repo.Repo.
func (r *Repo) Delete(ctx context.Context, id repo.ID, at repo.Placement) error {
	o, err := r.decode(id, at)
	if err != nil {
		return r.wrap(err)
	}
	remove := r.removeObject
	if o.tag == tagUpload {
		remove = r.abortUploads
	}
	if err = r.checkOwner(ctx); err == nil {
		err = remove(ctx, o)
	}
	if err != nil {
		return r.wrap(fmt.Errorf("delete object %s: %w", id, err))
	}
	return nil
}

func (r *Repo) removeObject(ctx context.Context, o object) error {
	err := r.retry(ctx, r.limits.write, func(q request) error {
		return r.client.RemoveObject(q.ctx, r.place.Bucket, r.key(o), minio.RemoveObjectOptions{})
	})
	if missing(err) {
		return nil
	}
	return err
}

// abortUploads ends every upload to an object's key: a retry can have begun two.
func (r *Repo) abortUploads(ctx context.Context, o object) error {
	for u, err := range r.uploads(ctx, r.key(o)) {
		if err == nil && u.Key == r.key(o) {
			err = r.retry(ctx, r.limits.write, func(q request) error {
				return r.client.AbortMultipartUpload(q.ctx, r.place.Bucket, u.Key, u.UploadID)
			})
		}
		if err != nil && answer(err).Code != minio.NoSuchUpload {
			return err
		}
	}
	return nil
}
