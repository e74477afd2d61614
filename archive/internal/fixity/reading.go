package fixity

import (
	"context"

	"github.com/scout-archive/scout/internal/sys/digest"
)

// A reading is one pass over a file's contents in one place.
type reading struct {
	file  *file
	place string
	// hasher is nil if the file is too sparse. Its data is then only checked against the checksums of its blocks or frames.
	hasher *digest.Hasher

	// Once the reading has ended, it has sums or err. Damaged says that the error is certain not to pass.
	ended   bool
	sums    digest.Sums
	err     error
	damaged bool
	// warning is something that needs attention, though it kept no byte from being read.
	warning string
}

func newReading(f *file, place string, algorithms digest.Set) *reading {
	r := &reading{file: f, place: place}
	if f.isHashable() {
		r.hasher = digest.NewHasher(algorithms, f.Size)
	}
	return r
}

// add takes the next data, which follows any hole.
func (r *reading) add(ctx context.Context, offset uint64, data []byte) {
	if r.ended || r.hasher == nil {
		return
	}
	if err := r.hasher.Add(ctx, offset, data); err != nil {
		r.fail(err, false)
	}
}

// finish follows the last data.
func (r *reading) finish(ctx context.Context) {
	r.add(ctx, r.file.Size, nil)
	if !r.ended && r.hasher != nil {
		r.sums = r.hasher.Sums()
	}
	r.ended = true
}

func (r *reading) fail(err error, damaged bool) {
	if !r.ended {
		r.ended, r.err, r.damaged = true, err, damaged
	}
}
