package s3

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Delete implements repo.Repo. In a bucket with versions, it succeeds only once none of them holds data.
func (r *Repo) Delete(ctx context.Context, id repo.ID, at repo.Placement) error {
	o, err := r.decode(id, at)
	if err != nil {
		return r.wrap(err)
	}
	remove := r.remove
	if o.tag == tagUpload {
		remove = r.abortUploads
	}
	if err = r.checkOwner(ctx); err == nil {
		err = remove(ctx, r.key(o))
	}
	if err != nil {
		return r.wrap(fmt.Errorf("delete object %s: %w", id, err))
	}
	return nil
}

// cleanUpContext gives a few seconds in which to tidy up, even if ctx has ended.
func (r *Repo) cleanUpContext(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), r.limits.read)
}

// remove frees all the space of a key. It needs no permission beyond
// s3:DeleteObject in a bucket that has never had versions.
func (r *Repo) remove(ctx context.Context, key string) error {
	// This listing only spares a bucket with versions a delete marker, so it may fail.
	versions, listErr := r.versionsOf(repo.WithPatience(ctx, 0), key)
	if slices.ContainsFunc(versions, onlyWithVersioning) {
		return r.removeVersions(ctx, key, versions)
	}
	versioned, err := r.deleteKey(ctx, key)
	if err != nil || !versioned && listErr != nil {
		return err
	}
	// The answer is not enough: with versioning suspended, MinIO adds a marker and does not say so.
	versions, err = r.versionsOf(ctx, key)
	if err != nil && versioned {
		return notFreed(err)
	}
	if err != nil || len(versions) == 0 {
		return err
	}
	return r.removeVersions(ctx, key, versions)
}

func notFreed(err error) error {
	return fmt.Errorf("the bucket keeps it as an old version, so its space is not freed: %w", err)
}

// deleteKey reports whether the bucket has versions, and so has only added a delete marker.
func (r *Repo) deleteKey(ctx context.Context, key string) (versioned bool, err error) {
	err = r.retry(ctx, deleteObject, func(q request) error {
		err := q.client.RemoveObject(q.ctx, r.place.Bucket, key, minio.RemoveObjectOptions{})
		versioned = q.versioned.Load()
		return err
	})
	if missing(err) {
		return false, nil
	}
	return versioned, err
}

// removeVersions deletes the data before the markers. In the other order, an
// interruption would bring a deleted object back.
func (r *Repo) removeVersions(ctx context.Context, key string, versions []minio.ObjectInfo) error {
	for _, v := range versions {
		if !holdsData(v) {
			continue
		}
		err := r.deleteVersion(ctx, key, v.VersionID)
		if rejected(err) {
			return r.leaveToLifecycle(ctx, key, versions, err)
		}
		if err != nil {
			return err
		}
	}
	left, err := r.versionsOf(ctx, key)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(left, holdsData) {
		return notFreed(fmt.Errorf("%w: %s still lists it after its deletion", repo.ErrUnavailable, r.where()))
	}
	for _, marker := range left {
		// A marker takes no space, so one that has to stay is no failure.
		if err := r.deleteVersion(ctx, key, marker.VersionID); err != nil && !rejected(err) {
			return err
		}
	}
	return nil
}

// leaveToLifecycle follows the refusal to delete a version. It hides the key
// behind one delete marker, without which no lifecycle rule would expire it.
func (r *Repo) leaveToLifecycle(ctx context.Context, key string, versions []minio.ObjectInfo, refusal error) error {
	refusal = notFreed(fmt.Errorf("%w; under Object Lock, a later gc frees it once its retention has ended", refusal))
	if !slices.ContainsFunc(versions, isVisible) {
		return refusal
	}
	if _, err := r.deleteKey(ctx, key); err != nil && !rejected(err) {
		return errors.Join(refusal, err)
	}
	return refusal
}

func (r *Repo) deleteVersion(ctx context.Context, key, version string) error {
	err := r.retry(ctx, deleteVersion, func(q request) error {
		return q.client.RemoveObject(q.ctx, r.place.Bucket, key, minio.RemoveObjectOptions{VersionID: version})
	})
	if missing(err) || answer(err).Code == minio.NoSuchVersion {
		return nil
	}
	return err
}

// abortUploads ends every upload to a key: a retry can have begun two.
func (r *Repo) abortUploads(ctx context.Context, key string) error {
	for u, err := range r.uploads(ctx, key) {
		if err == nil && u.Key == key {
			err = r.abort(ctx, key, u.UploadID)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *Repo) abort(ctx context.Context, key, uploadID string) error {
	err := r.retry(ctx, abortUpload, func(q request) error {
		return q.client.AbortMultipartUpload(q.ctx, r.place.Bucket, key, uploadID)
	})
	if answer(err).Code == minio.NoSuchUpload {
		return nil
	}
	return err
}
