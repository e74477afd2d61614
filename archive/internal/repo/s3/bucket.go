package s3

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"path"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/internal/config"
)

// A bucket makes requests for the keys in one S3 bucket, and hides the ways in
// which servers differ. It checks neither the mark nor Scout's checksums.
type bucket struct {
	name     string
	url      string // of the repo, for messages
	requests *retrier
}

func newBucket(place config.S3) (*bucket, error) {
	connector, err := newConnector(place)
	if err != nil {
		return nil, err
	}
	url := urlOf(place)
	return &bucket{name: place.Bucket, url: url, requests: &retrier{url: url, connector: connector, limits: defaultLimits}}, nil
}

func urlOf(place config.S3) string {
	return place.Endpoint + "/" + path.Join(place.Bucket, place.Prefix)
}

// get reads from an offset until buf is full or the object ends. It returns
// fewer bytes only if the server has said that the object ends there.
func (b *bucket) get(ctx context.Context, key string, offset int64, buf []byte) (got []byte, about minio.ObjectInfo, err error) {
	err = b.requests.retry(ctx, getObject, func(q request) error {
		var options minio.GetObjectOptions
		if err := options.SetRange(offset, offset+int64(len(buf))-1); err != nil {
			return err
		}
		body, info, header, err := q.client.GetObject(q.ctx, b.name, key, options)
		if err != nil {
			return err
		}
		defer body.Close()
		length, err := rangeLength(header.Get("Content-Range"), info.Size, offset, int64(len(buf)))
		if err != nil {
			return err
		}
		got, about = buf[:length], info
		_, err = io.ReadFull(body, got)
		return err
	})
	if responseOf(err).StatusCode == http.StatusRequestedRangeNotSatisfiable {
		return nil, minio.ObjectInfo{}, nil
	}
	return got, about, err
}

// rangeLength returns how many of the bytes that were asked for an answer holds.
// One with other bytes is an error, or its checksums would pass it off as damage.
func rangeLength(contentRange string, contentLength, offset, asked int64) (int64, error) {
	if contentRange == "" {
		// This is the whole object, which will do for a range at its start.
		if offset > 0 || contentLength < 0 {
			return 0, errNoRanges
		}
		return min(asked, contentLength), nil
	}
	var first, last, size int64
	_, err := fmt.Sscanf(contentRange, "bytes %d-%d/%d", &first, &last, &size)
	if err != nil || first != offset || size <= first || last != first+min(asked, size-first)-1 {
		return 0, fmt.Errorf("%w, but %.60q", errNoRanges, contentRange)
	}
	return last - first + 1, nil
}

// digest lets the server refuse a body that was damaged on the way.
func digest(body []byte) string {
	sum := md5.Sum(body)
	return base64.StdEncoding.EncodeToString(sum[:])
}

func (b *bucket) putWhole(ctx context.Context, key string, body []byte, c condition) error {
	sum := digest(body)
	return b.requests.retry(ctx, putObject, func(q request) error {
		options := minio.PutObjectOptions{DisableContentSha256: true}
		c.apply(q, &options)
		_, err := q.client.PutObject(q.ctx, b.name, key, q.watch(bytes.NewReader(body)), int64(len(body)), sum, "", options)
		return err
	})
}

// A condition makes a write depend on what the key holds. The zero value is none.
type condition struct {
	absent bool   // If-None-Match: *
	etag   string // If-Match
	bare   bool   // the etag goes without quotes, which is how Ceph 16 wants it
}

// conditionsOn gives the ways to require that a key has an etag, or for none, is absent.
func conditionsOn(etag string) []condition {
	if etag == "" {
		return []condition{{absent: true}}
	}
	return []condition{{etag: etag}, {etag: etag, bare: true}}
}

func (c condition) apply(q request, options *minio.PutObjectOptions) {
	switch {
	case c.absent:
		options.SetMatchETagExcept("*")
	case c.bare:
		q.bareIfMatch = c.etag
	case c.etag != "":
		options.SetMatchETag(c.etag)
	}
}

// page lists the keys that follow one. It is short only at the end.
func (b *bucket) page(ctx context.Context, prefix, after string) (page []minio.ObjectInfo, err error) {
	options := minio.ListObjectsOptions{Prefix: prefix, Recursive: true, StartAfter: after, MaxKeys: b.requests.limits.page}
	err = b.requests.retry(ctx, listBucket, func(q request) error {
		page = nil
		for info := range q.client.ListObjectsIter(q.ctx, b.name, options) {
			if info.Err != nil {
				return info.Err
			}
			if info.Key <= after {
				return errListingStuck
			}
			page = append(page, info)
			if len(page) == b.requests.limits.page {
				break
			}
		}
		return q.ctx.Err() // the library ends a cancelled listing as if it were complete
	})
	return page, err
}
