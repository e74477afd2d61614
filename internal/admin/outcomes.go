package admin

import (
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An Amount is some files, and bytes of theirs.
type Amount struct {
	Files, Bytes uint64
}

// Add counts one file.
func (a *Amount) Add(bytes uint64) {
	a.Files++
	a.Bytes += bytes
}

// outcomes counts what becomes of the files of one request.
type outcomes struct {
	done, already Amount
	failedBytes   uint64
	// failed counts the paths and files that failed, and firstFailure is why one did.
	failed       uint64
	firstFailure error
	// seen has the files that the request is likely to meet again.
	seen map[format.Ino]bool
}

// repeats reports whether a file has been asked about before, under this name or
// another. The attributes of both were read before either was dealt with, so
// they do not show that the second time had nothing to do.
func (o *outcomes) repeats(it item) bool {
	if o.seen[it.Ino] {
		return true
	}
	if it.Nlink > 1 || it.below == "" {
		if o.seen == nil {
			o.seen = map[format.Ino]bool{}
		}
		o.seen[it.Ino] = true
	}
	return false
}

func (o *outcomes) totals() *controlpb.Totals {
	return &controlpb.Totals{
		DoneFiles: o.done.Files, DoneBytes: o.done.Bytes,
		AlreadyFiles: o.already.Files, AlreadyBytes: o.already.Bytes,
		FailedBytes: o.failedBytes,
	}
}
