package s3

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/internal/archive/repo"
)

// List implements repo.Repo. It makes one request for each object's trailer.
// Keys that are not named like objects are left out, so they are never deleted.
func (r *Repo) List(ctx context.Context) iter.Seq2[repo.Entry, error] {
	return func(yield func(repo.Entry, error) bool) {
		// Without its mark, an empty bucket may be the wrong bucket.
		if _, err := r.ownMark(ctx); err != nil && !yield(repo.Entry{}, r.wrap(err)) {
			return
		}
		if r.listObjects(ctx, yield) {
			r.listUploads(ctx, yield)
		}
	}
}

func (r *Repo) listObjects(ctx context.Context, yield func(repo.Entry, error) bool) bool {
	for after := ""; ; {
		page, err := r.page(ctx, after)
		if err != nil {
			yield(repo.Entry{}, r.wrap(err))
			return false
		}
		for _, info := range page {
			o, ours := r.parseKey(info.Key, tagUnidentified)
			if after = info.Key; !ours {
				continue
			}
			entry, err := r.describe(ctx, o, info)
			if !missing(err) && (!yield(entry, r.wrap(err)) || (err != nil && ctx.Err() != nil)) {
				return false
			}
		}
		if len(page) < r.limits.page {
			return true
		}
	}
}

// page lists the keys that follow one. It is short only at the end.
func (r *Repo) page(ctx context.Context, after string) (page []minio.ObjectInfo, err error) {
	options := minio.ListObjectsOptions{Prefix: r.objectPrefix(), Recursive: true, StartAfter: after, MaxKeys: r.limits.page}
	err = r.retry(ctx, r.limits.write, func(q request) error {
		page = nil
		for info := range r.client.ListObjectsIter(q.ctx, r.place.Bucket, options) {
			if info.Err != nil {
				return info.Err
			}
			if page = append(page, info); len(page) == r.limits.page {
				break
			}
		}
		return q.ctx.Err() // the library ends a cancelled listing as if it were complete
	})
	return page, err
}

func (r *Repo) describe(ctx context.Context, named object, info minio.ObjectInfo) (repo.Entry, error) {
	entry := repo.Entry{Kind: repo.Unidentified, ID: named.id, Placement: named.placement(), Size: info.Size, ModTime: info.LastModified}
	at := info.Size - int64(trailerSize)
	if at < 0 {
		return entry, nil
	}
	trailer, _, err := r.get(ctx, info.Key, at, make([]byte, trailerSize))
	if err != nil {
		return repo.Entry{}, fmt.Errorf("object %s: %w", named.id, err)
	}
	if o, ok := r.identify(named, trailer); ok {
		entry.Kind, entry.Placement, entry.Size = repo.Object, o.placement(), o.size
	}
	return entry, nil
}

// listUploads gives the time at which each upload began, as S3 keeps no other.
func (r *Repo) listUploads(ctx context.Context, yield func(repo.Entry, error) bool) {
	for u, err := range r.uploads(ctx, r.objectPrefix()) {
		if err != nil {
			yield(repo.Entry{}, r.wrap(err))
			return
		}
		o, ours := r.parseKey(u.Key, tagUpload)
		if ours && !yield(repo.Entry{Kind: repo.Leftover, ID: o.id, Placement: o.placement(), ModTime: u.Initiated}, nil) {
			return
		}
	}
}

func (r *Repo) uploads(ctx context.Context, prefix string) iter.Seq2[minio.ObjectMultipartInfo, error] {
	return func(yield func(minio.ObjectMultipartInfo, error) bool) {
		for page := (minio.ListMultipartUploadsResult{IsTruncated: true}); page.IsTruncated; {
			key, id := page.NextKeyMarker, page.NextUploadIDMarker
			err := r.retry(ctx, r.limits.write, func(q request) (err error) {
				page, err = r.client.ListMultipartUploads(q.ctx, r.place.Bucket, prefix, key, id, "", r.limits.page)
				return err
			})
			if err == nil && page.IsTruncated && page.NextKeyMarker == key && page.NextUploadIDMarker == id {
				err = errors.New("the server's list of uploads does not advance")
			}
			if err != nil {
				// Some servers answer so for a bucket that has never had an upload.
				// Others cannot list them at all, and must expire them by themselves.
				if answer(err).Code != minio.NoSuchUpload && !unsupported(err) {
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
