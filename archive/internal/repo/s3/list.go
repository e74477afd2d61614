package s3

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// List implements repo.Repo. It makes one request for each object's trailer.
// Keys that are not named like objects are left out, so they are never deleted.
func (r *Repo) List(ctx context.Context) iter.Seq2[repo.Entry, error] {
	return func(yield func(repo.Entry, error) bool) {
		// Without its mark, an empty bucket may be the wrong bucket, or one whose
		// server has lost its disks for a while. That can also begin during the listing.
		_, unmarked := r.marks.ownMark(ctx)
		if unmarked != nil && !yield(repo.Entry{}, repo.Wrap(r.name, unmarked)) {
			return
		}
		if !r.listObjects(ctx, yield) || !r.listHidden(ctx, yield) || !r.listLeftovers(ctx, yield) || unmarked != nil {
			return
		}
		if _, err := r.marks.ownMark(ctx); err != nil {
			yield(repo.Entry{}, repo.Wrap(r.name, err))
		}
	}
}

func (r *Repo) listObjects(ctx context.Context, yield func(repo.Entry, error) bool) bool {
	for after := ""; ; {
		page, err := r.bucket.page(ctx, r.naming.objectPrefix(), after)
		if err != nil {
			yield(repo.Entry{}, repo.Wrap(r.name, err))
			return false
		}
		for _, info := range page {
			after = info.Key
			o, ours := r.naming.parseKey(info.Key, tagUnidentified)
			if !ours {
				continue
			}
			entry, err := r.describe(ctx, o, info)
			if missing(err) {
				continue // it has been deleted since it was listed
			}
			if !yield(entry, repo.Wrap(r.name, err)) || (err != nil && ctx.Err() != nil) {
				return false
			}
		}
		if len(page) < r.bucket.requests.limits.page {
			return true
		}
	}
}

func (r *Repo) describe(ctx context.Context, named object, info minio.ObjectInfo) (repo.Entry, error) {
	entry := repo.Entry{Kind: repo.Unidentified, ID: named.id, Placement: named.placement(), Size: info.Size, ModTime: info.LastModified}
	at := info.Size - int64(trailerSize)
	if at < 0 {
		return entry, nil
	}
	err := r.readTwiceIfBad(ctx, func() error {
		trailer, _, err := r.bucket.get(ctx, info.Key, at, make([]byte, trailerSize))
		if err != nil {
			return err
		}
		o, ok := r.naming.identify(named, trailer)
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
	for u, err := range r.bucket.uploads(ctx, r.naming.objectPrefix()) {
		if refused(err) {
			repo.Note(ctx, fmt.Sprintf("repo %s: %s", r.name, uploadsNotListed(err)))
			return true
		}
		if err != nil {
			return yield(repo.Entry{}, repo.Wrap(r.name, err))
		}
		o, ours := r.naming.parseKey(u.Key, tagUpload)
		if ours && !yield(repo.Entry{Kind: repo.Leftover, ID: o.id, Placement: o.placement(), ModTime: u.Initiated}, nil) {
			return false
		}
	}
	return true
}

func uploadsNotListed(refusal error) string {
	return fmt.Sprintf("unfinished uploads cannot be listed (%s), so gc cannot remove those that a crash leaves; a lifecycle rule can",
		refusalReason(listUploads, refusal))
}

// refusalReason says in a few words why the server refused an action.
func refusalReason(a action, refusal error) string {
	if denied(refusal) {
		return "the keys lack " + a.permission
	}
	return "the server answers " + responseOf(refusal).Code
}

// listHidden yields the objects that lie behind delete markers. A plain listing omits
// them, so without this nothing would ever free their space.
func (r *Repo) listHidden(ctx context.Context, yield func(repo.Entry, error) bool) bool {
	versioned, err := r.bucket.hasVersioning(ctx)
	if err == nil && !versioned {
		return true
	}
	for after := ""; ; {
		page, more, err := r.bucket.versionPage(ctx, r.naming.objectPrefix(), after)
		if rejected(err) {
			if versioned {
				repo.Note(ctx, fmt.Sprintf("repo %s: old versions cannot be listed, so any that hold space are not seen (%s)", r.name, refusalReason(listVersions, err)))
			}
			return true
		}
		if err != nil {
			return yield(repo.Entry{}, repo.Wrap(r.name, err))
		}
		for _, versions := range page {
			after = versions[0].Key
			if entry, hidden := r.describeHidden(versions); hidden && !yield(entry, nil) {
				return false
			}
		}
		if !more {
			return true
		}
	}
}

func (r *Repo) describeHidden(versions []minio.ObjectInfo) (entry repo.Entry, hidden bool) {
	o, ours := r.naming.parseKey(versions[0].Key, tagUnidentified)
	marked := slices.ContainsFunc(versions, func(v minio.ObjectInfo) bool { return v.IsLatest && v.IsDeleteMarker })
	if !ours || !marked {
		return entry, false
	}
	entry = repo.Entry{Kind: repo.Hidden, ID: o.id, Placement: o.placement(), Incomplete: true}
	for _, v := range versions {
		entry.Size += v.Size
		if v.LastModified.After(entry.ModTime) {
			entry.ModTime = v.LastModified
		}
	}
	return entry, true
}
