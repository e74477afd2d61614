package s3

import (
	"context"
	"errors"

	"github.com/minio/minio-go/v7"
)

// nullVersion is the version of whatever was written while versioning was off.
const nullVersion = "null"

var errListingStuck = errors.New("the server's listing does not advance")

func isVersion(id string) bool { return id != "" && id != nullVersion }

func holdsData(v minio.ObjectInfo) bool { return !v.IsDeleteMarker }

// isVisible reports whether a version is the one that a plain GET returns.
func isVisible(v minio.ObjectInfo) bool { return v.IsLatest && holdsData(v) }

// onlyWithVersioning reports whether a version shows that the bucket has had versioning.
func onlyWithVersioning(v minio.ObjectInfo) bool { return v.IsDeleteMarker || isVersion(v.VersionID) }

// hasVersioning reports whether the bucket has versioning, or has had it and may still hold versions.
func (b *bucket) hasVersioning(ctx context.Context) (has bool, err error) {
	err = b.requests.retry(ctx, getVersioning, func(q request) error {
		versioning, err := q.client.GetBucketVersioning(q.ctx, b.name)
		has = versioning.Enabled() || versioning.Suspended()
		return settingError(err)
	})
	if unsupported(err) {
		return false, nil
	}
	return has, err
}

// versionsOf lists the versions and delete markers of one key.
func (b *bucket) versionsOf(ctx context.Context, key string) ([]minio.ObjectInfo, error) {
	page, _, err := b.versionPage(ctx, key, "")
	if err != nil || len(page) == 0 || page[0][0].Key != key {
		return nil, err
	}
	return page[0], nil
}

// versionPage lists some of the keys that follow one, each with all its versions.
func (b *bucket) versionPage(ctx context.Context, prefix, after string) (page [][]minio.ObjectInfo, more bool, err error) {
	options := minio.ListObjectsOptions{Prefix: prefix, Recursive: true, WithVersions: true, StartAfter: after}
	err = b.requests.retry(ctx, listVersions, func(q request) error {
		page, more = nil, false
		count := 0
		for v := range q.client.ListObjectsIter(q.ctx, b.name, options) {
			if v.Err != nil {
				return v.Err
			}
			count++
			switch last := len(page) - 1; {
			case v.Key == after: // some servers begin with that key, and not after it
			case v.Key < after:
				return errListingStuck
			case last >= 0 && page[last][0].Key == v.Key:
				page[last] = append(page[last], v)
			default:
				page = append(page, []minio.ObjectInfo{v})
			}
			if count >= b.requests.limits.page && len(page) > 1 {
				// The last key may have more versions, so the next page begins with it.
				page, more = page[:len(page)-1], true
				break
			}
		}
		return q.ctx.Err() // the library ends a cancelled listing as if it were complete
	})
	return page, more, err
}
