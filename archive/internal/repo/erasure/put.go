package erasure

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Put implements repo.Repo. It fails unless all N+E components of the object's
// group are marked and writable.
func (r *Repo) Put(ctx context.Context, id repo.ID, src io.Reader) (repo.Placement, error) {
	o, err := r.prepare(ctx, id)
	if err == nil {
		err = r.store(ctx, o, src)
	}
	if err != nil {
		return nil, r.wrap(fmt.Errorf("write object %s: %w", id, err))
	}
	return o.encode(), nil
}

// prepare places a new object, and checks that its group is ours to write.
func (r *Repo) prepare(ctx context.Context, id repo.ID) (*object, error) {
	if r.self.ReadOnly {
		return nil, repo.ErrReadOnly
	}
	known := r.catalog.Load()
	if known == nil {
		var marks readings
		if known, marks = r.survey(ctx); known == nil {
			return nil, marks.firstFailure(ctx)
		}
	}
	o := r.locate(ctx, id, r.place(id, known.current))
	marks := r.readMarks(ctx, o.sites)
	if err := marks.checkOwner(r.self); err != nil {
		return nil, err
	}
	return o, marks.firstFailure(ctx)
}

// store shows the order of durability: no piece has its name before all are
// synced, and Put does not return before every name is.
func (r *Repo) store(ctx context.Context, o *object, src io.Reader) (err error) {
	writers := r.newWriters(o, o.allPieces())
	defer func() { writers.close(ctx, err != nil) }()
	if err := writers.create(ctx); err != nil {
		return err
	}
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
		if err := firstError([]error{err, <-written}); err != nil || filling.bytes == 0 {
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
