package s3

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// List implements repo.Repo. It makes one request for each object's trailer.
// Keys that are not named like objects are left out, so they are never deleted.
func (r *Repo) List(ctx context.Context) iter.Seq2[repo.Entry, error] {
	return func(yield func(repo.Entry, error) bool) {
		// Without its mark, an empty bucket may be the wrong bucket, or one whose
		// server has lost sight of its disks. That can also begin during the listing.
		_, unmarked := r.ownMark(ctx)
		if unmarked != nil && !yield(repo.Entry{}, r.wrap(unmarked)) {
			return
		}
		if !r.listObjects(ctx, yield) || !r.listHidden(ctx, yield) || !r.listLeftovers(ctx, yield) || unmarked != nil {
			return
		}
		if _, err := r.ownMark(ctx); err != nil {
			yield(repo.Entry{}, r.wrap(err))
		}
	}
}

func (r *Repo) listObjects(ctx context.Context, yield func(repo.Entry, error) bool) bool {
	for after := ""; ; {
		page, err := r.page(ctx, r.objectPrefix(), after)
		if err != nil {
			yield(repo.Entry{}, r.wrap(err))
			return false
		}
		for _, info := range page {
			after = info.Key
			o, ours := r.parseKey(info.Key, tagUnidentified)
			if !ours {
				continue
			}
			entry, err := r.describe(ctx, o, info)
			if missing(err) {
				continue // it has been deleted since it was listed
			}
			if !yield(entry, r.wrap(err)) || (err != nil && ctx.Err() != nil) {
				return false
			}
		}
		if len(page) < r.limits.page {
			return true
		}
	}
}

// page lists the keys that follow one. It is short only at the end.
func (r *Repo) page(ctx context.Context, prefix, after string) (page []minio.ObjectInfo, err error) {
	options := minio.ListObjectsOptions{Prefix: prefix, Recursive: true, StartAfter: after, MaxKeys: r.limits.page}
	err = r.retry(ctx, listBucket, func(q request) error {
		page = nil
		for info := range q.client.ListObjectsIter(q.ctx, r.place.Bucket, options) {
			if info.Err != nil {
				return info.Err
			}
			if info.Key <= after {
				return errListingStuck
			}
			page = append(page, info)
			if len(page) == r.limits.page {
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
	err := r.confirm(ctx, func() error {
		trailer, _, err := r.get(ctx, info.Key, at, make([]byte, trailerSize))
		if err != nil {
			return err
		}
		o, ok := r.identify(named, trailer)
		if !ok {
			return repo.ErrCorrupt
		}
		entry.Kind, entry.Placement, entry.Size = repo.Object, o.placement(), o.size
		return nil
	})
	if err != nil && !errors.Is(err, repo.ErrCorrupt) {
		return repo.Entry{}, fmt.Errorf("object %s: %w", named.id, err)
	}
	return entry, nil
}

// listLeftovers yields the unfinished uploads, each with the time at which it began, as S3 keeps no other.
func (r *Repo) listLeftovers(ctx context.Context, yield func(repo.Entry, error) bool) bool {
	for u, err := range r.uploads(ctx, r.objectPrefix()) {
		if refused(err) {
			repo.Note(ctx, fmt.Sprintf("repo %s: %s", r.name, uploadsUnseen(err)))
			return true
		}
		if err != nil {
			return yield(repo.Entry{}, r.wrap(err))
		}
		o, ours := r.parseKey(u.Key, tagUpload)
		if ours && !yield(repo.Entry{Kind: repo.Leftover, ID: o.id, Placement: o.placement(), ModTime: u.Initiated}, nil) {
			return false
		}
	}
	return true
}

func uploadsUnseen(refusal error) string {
	return fmt.Sprintf("unfinished uploads cannot be listed (%s), so gc cannot remove those that a crash leaves; a lifecycle rule can",
		lacking(listUploads, refusal))
}

// lacking says in a few words why the server refused an action.
func lacking(a action, refusal error) string {
	if denied(refusal) {
		return "the keys lack " + a.permission
	}
	return "the server answers " + answer(refusal).Code
}

func (r *Repo) uploads(ctx context.Context, prefix string) iter.Seq2[minio.ObjectMultipartInfo, error] {
	return func(yield func(minio.ObjectMultipartInfo, error) bool) {
		for page := (minio.ListMultipartUploadsResult{IsTruncated: true}); page.IsTruncated; {
			key, id := page.NextKeyMarker, page.NextUploadIDMarker
			err := r.retry(ctx, listUploads, func(q request) (err error) {
				page, err = q.client.ListMultipartUploads(q.ctx, r.place.Bucket, prefix, key, id, "", r.limits.page)
				return err
			})
			if err == nil && page.IsTruncated && page.NextKeyMarker == key && page.NextUploadIDMarker == id {
				err = errListingStuck
			}
			if err != nil {
				// Some servers answer so for a bucket that has never had an upload.
				if answer(err).Code != minio.NoSuchUpload {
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
