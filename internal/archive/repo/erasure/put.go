package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/archive/repo"
)

// Put implements repo.Repo. It fails unless all N+E components of some group
// are marked and writable.
func (r *Repo) Put(ctx context.Context, id repo.ID, src io.Reader) (repo.Placement, repo.Report, error) {
	o, writers, err := r.begin(ctx, id)
	if err == nil {
		err = r.store(ctx, o, writers, src)
	}
	if err != nil {
		return nil, repo.Report{}, r.wrap(fmt.Errorf("write object %s: %w", id, err))
	}
	return o.encode(), repo.Report{Margin: o.parity}, nil
}

// begin creates a new object's files in the first group that lets it.
func (r *Repo) begin(ctx context.Context, id repo.ID) (o *object, writers pieceWriters, err error) {
	if r.self.ReadOnly {
		return nil, nil, repo.ErrReadOnly
	}
	known := r.catalog.Load()
	if known == nil {
		var marks readings
		if known, marks = r.survey(ctx); known == nil {
			return nil, nil, marks.firstFailure(ctx)
		}
	}
	began := time.Now()
	for _, p := range r.choices(r.place(id, known.current)) {
		if err != nil && r.avoids(p) && time.Since(began) > r.limits.brief {
			break // the rest have failed lately too, and may be as slow about it
		}
		o = r.locate(ctx, id, p)
		if writers, err = r.createPieces(ctx, o); !errors.Is(err, repo.ErrUnavailable) {
			break
		}
		r.avoid(p)
	}
	return o, writers, err
}

// createPieces checks that an object's group is ours to write, and makes its files.
func (r *Repo) createPieces(ctx context.Context, o *object) (pieceWriters, error) {
	marks := r.readMarks(ctx, o.sites)
	if err := cmp.Or(marks.checkOwner(r.self), marks.firstFailure(ctx)); err != nil {
		return nil, err
	}
	writers := r.newWriters(o, o.allPieces())
	if err := writers.create(ctx); err != nil {
		writers.close(ctx, true)
		return nil, err
	}
	return writers, nil
}

// store shows the order of durability: no piece has its name before all are
// synced, and Put does not return before every name is.
func (r *Repo) store(ctx context.Context, o *object, writers pieceWriters, src io.Reader) (err error) {
	defer func() {
		writers.close(ctx, err != nil)
		if slices.ContainsFunc(writers, func(w *pieceWriter) bool { return errors.Is(w.err, repo.ErrUnavailable) }) {
			err = r.abandon(o.placement, err)
		}
	}()
	if o.size, err = r.stream(ctx, o.placement, writers, src); err != nil {
		return err
	}
	if err := writers.finish(ctx); err != nil {
		return err
	}
	return writers.publish(ctx)
}

// stream writes all the stripes. While one goes to the disks, the next is read,
// encoded and hashed.
func (r *Repo) stream(ctx context.Context, p placement, writers pieceWriters, src io.Reader) (size int64, err error) {
	filling, writing := p.newStripe(), p.newStripe()
	defer filling.free()
	defer writing.free()
	written := make(chan error, 1)
	written <- nil
	for index := int64(0); ; index++ {
		err := r.encodeNext(p, index, filling, src)
		if err == nil && filling.bytes > 0 {
			writers.seal(filling)
		}
		if err := cmp.Or(err, <-written); err != nil || filling.bytes == 0 {
			return size, err
		}
		size += int64(filling.bytes)
		if int64(filling.bytes) < p.span() {
			return size, writers.write(ctx, filling)
		}
		filling, writing = writing, filling
		go func(s *stripe) { written <- writers.write(ctx, s) }(writing)
	}
}

func (r *Repo) encodeNext(p placement, index int64, s *stripe, src io.Reader) error {
	if err := s.fill(p, index, src); err != nil || s.bytes == 0 {
		return err
	}
	codec, err := r.codec(p)
	if err != nil {
		return err
	}
	all := slices.Repeat([]bool{true}, p.pieces())
	return codec.Encode(s.shards(all, all))
}

func (p placement) allPieces() []int { return sequence(0, p.pieces()) }

// sequence gives the numbers from first up to, but without, end.
func sequence(first, end int) []int {
	numbers := make([]int, end-first)
	for i := range numbers {
		numbers[i] = first + i
	}
	return numbers
}
