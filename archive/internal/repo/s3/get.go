package s3

import (
	"context"
	"fmt"
	"io"
	"net/http"

	"github.com/minio/minio-go/v7"
)

// get reads from an offset until buf is full or the object ends. It returns
// fewer bytes only if the server has said that the object ends there.
func (r *Repo) get(ctx context.Context, key string, offset int64, buf []byte) (got []byte, about minio.ObjectInfo, err error) {
	err = r.retry(ctx, getObject, func(q request) error {
		var options minio.GetObjectOptions
		if err := options.SetRange(offset, offset+int64(len(buf))-1); err != nil {
			return err
		}
		body, info, header, err := q.client.GetObject(q.ctx, r.place.Bucket, key, options)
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
	if answer(err).StatusCode == http.StatusRequestedRangeNotSatisfiable {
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

// confirm runs a read that may blame an object. It returns such an error only
// if the bucket then shows this archive's mark, and a second read blames the
// object too. So neither a server that has lost sight of its disks for a while,
// nor bytes that were damaged on the way, are held against the object.
func (r *Repo) confirm(ctx context.Context, read func() error) error {
	if err := read(); !blamesObject(err) {
		return err
	}
	if _, err := r.ownMark(ctx); err != nil {
		return err
	}
	return read()
}
