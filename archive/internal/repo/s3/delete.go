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
	o, err := r.naming.decode(id, at)
	if err != nil {
		return repo.Wrap(r.name, err)
	}
	remove := r.bucket.remove
	if o.tag == tagUpload {
		remove = r.bucket.abortUploads
	}
	err = r.marks.checkOwner(ctx)
	if err == nil {
		err = remove(ctx, r.naming.key(o))
	}
	if err != nil {
		return repo.Wrap(r.name, fmt.Errorf("delete object %s: %w", id, err))
	}
	return nil
}

// remove frees all the space of a key. It needs no permission beyond s3:DeleteObject
// in a bucket that has never had versions.
//
// In a bucket with versions, a plain delete succeeds but only hides the data behind a
// delete marker. If that counted as success, the caller would forget an object whose
// space is still held. So remove deletes each version by its id. It asks about the key
// and not about the bucket's settings, which can change at any time and which the keys
// may have no permission to read.
func (b *bucket) remove(ctx context.Context, key string) error {
	// This listing only spares a bucket with versions a delete marker, so it may fail.
	versions, listErr := b.versionsOf(repo.WithRetryTimeout(ctx, 0), key)
	if slices.ContainsFunc(versions, onlyWithVersioning) {
		return b.removeVersions(ctx, key, versions)
	}
	versioned, err := b.deleteKey(ctx, key)
	if err != nil || !versioned && listErr != nil {
		return err
	}
	// The answer is not enough: with versioning suspended, MinIO adds a marker and does not say so.
	versions, err = b.versionsOf(ctx, key)
	if err != nil && versioned {
		return notFreed(err)
	}
	if err != nil || len(versions) == 0 {
		return err
	}
	return b.removeVersions(ctx, key, versions)
}

func notFreed(err error) error {
	return fmt.Errorf("the bucket keeps it as an old version, so its space is not freed: %w", err)
}

// deleteKey reports whether the bucket has versions, and so has only added a delete marker.
func (b *bucket) deleteKey(ctx context.Context, key string) (versioned bool, err error) {
	err = b.requests.retry(ctx, deleteObject, func(q request) error {
		err := q.client.RemoveObject(q.ctx, b.name, key, minio.RemoveObjectOptions{})
		versioned = q.versioned.Load()
		return err
	})
	if missing(err) {
		return false, nil
	}
	return versioned, err
}

// removeVersions deletes the versions that hold data, checks that they are gone, and
// only then deletes the markers. In the other order, a crash in between would leave
// the data as the newest version, and so bring a deleted object back.
func (b *bucket) removeVersions(ctx context.Context, key string, versions []minio.ObjectInfo) error {
	for _, v := range versions {
		if !holdsData(v) {
			continue
		}
		err := b.deleteVersion(ctx, key, v.VersionID)
		if rejected(err) {
			return b.leaveToLifecycle(ctx, key, versions, err)
		}
		if err != nil {
			return err
		}
	}
	left, err := b.versionsOf(ctx, key)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(left, holdsData) {
		return notFreed(fmt.Errorf("%w: %s still lists it after its deletion", repo.ErrUnavailable, b.url))
	}
	for _, marker := range left {
		// A marker takes no space, so one that has to stay is no failure.
		if err := b.deleteVersion(ctx, key, marker.VersionID); err != nil && !rejected(err) {
			return err
		}
	}
	return nil
}

// leaveToLifecycle follows the refusal to delete a version. It hides the key
// behind one delete marker, without which no lifecycle rule would expire it.
func (b *bucket) leaveToLifecycle(ctx context.Context, key string, versions []minio.ObjectInfo, refusal error) error {
	refusal = notFreed(fmt.Errorf("%w; under Object Lock, a later gc frees it once its retention has ended", refusal))
	if !slices.ContainsFunc(versions, isVisible) {
		return refusal
	}
	if _, err := b.deleteKey(ctx, key); err != nil && !rejected(err) {
		return errors.Join(refusal, err)
	}
	return refusal
}

func (b *bucket) deleteVersion(ctx context.Context, key, version string) error {
	err := b.requests.retry(ctx, deleteVersion, func(q request) error {
		return q.client.RemoveObject(q.ctx, b.name, key, minio.RemoveObjectOptions{VersionID: version})
	})
	if missing(err) || responseOf(err).Code == minio.NoSuchVersion {
		return nil
	}
	return err
}
