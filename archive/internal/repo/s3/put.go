package s3

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"math/rand/v2"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Put implements repo.Repo.
func (r *Repo) Put(ctx context.Context, id repo.ID, src io.Reader) (repo.Placement, repo.Report, error) {
	e := &encoder{object: object{archive: r.naming.archive, id: id, tag: tagObject, attempt: rand.Uint64()}, src: src}
	if err := r.store(ctx, e); err != nil {
		return nil, repo.Report{}, repo.Wrap(r.name, fmt.Errorf("write object %s: %w", id, err))
	}
	return e.placement(), repo.Report{}, nil
}

// store writes an object. It is durable once the server has acknowledged the whole
// object or completed the upload, and until then it cannot be seen under its key.
//
// The owner is checked just before the object appears, so that a volume that has been
// replaced adds nothing, and again afterwards. Without the second check a new owner
// could list the repo between the first check and the write, and this volume would
// record a copy of which the new owner knows nothing.
//
// An object that has appeared is never removed again, even though the Put fails. A
// volume that is taking over may have listed it already, and would refer to it.
func (r *Repo) store(ctx context.Context, e *encoder) error {
	if r.marks.self.ReadOnly {
		return repo.ErrReadOnly
	}
	first, err := e.nextPart()
	if err != nil {
		return err
	}
	if err := r.marks.checkOwner(ctx); err != nil {
		return err
	}
	if e.done {
		err = r.bucket.putWhole(ctx, r.naming.key(e.object), first, condition{})
	} else {
		err = r.putParts(ctx, e, first)
	}
	if err != nil {
		return err
	}
	// The repo may have been taken over during the write.
	return r.marks.checkOwner(ctx)
}

// encoder turns a stream into the parts of an S3 object.
type encoder struct {
	object
	src  io.Reader
	done bool // the last part, with the trailer, has been returned
}

// nextPart allocates each part afresh: the HTTP client may still be reading a
// body after its request has failed.
func (e *encoder) nextPart() ([]byte, error) {
	part := bytes.NewBuffer(nil)
	if e.size > 0 {
		part.Grow(partSize + bytes.MinRead)
	}
	for part.Len() < partSize {
		start := part.Len()
		n, err := part.ReadFrom(io.LimitReader(e.src, cellSize))
		if err != nil {
			return nil, err
		}
		if n > 0 {
			part.Write(e.cellSum(part.Bytes()[start:], e.cells()))
		}
		e.size += n
		if n < cellSize {
			e.done = true
			return append(part.Bytes(), e.trailer()...), nil
		}
	}
	return part.Bytes(), nil
}

// putParts stores an object that has more than its first part.
func (r *Repo) putParts(ctx context.Context, e *encoder, first []byte) error {
	u, err := r.bucket.beginUpload(ctx, r.naming.key(e.object))
	if err != nil {
		return err
	}
	err = r.sendParts(ctx, u, e, first)
	if err == nil {
		err = r.marks.checkOwner(ctx)
	}
	if err == nil {
		err = r.bucket.complete(ctx, u, func() error {
			_, err := r.checkTrailer(ctx, e.object)
			return err
		})
	}
	if err != nil {
		r.bucket.abandon(ctx, u)
	}
	return err
}

func (r *Repo) sendParts(ctx context.Context, u *upload, e *encoder, first []byte) error {
	senders, sending := errgroup.WithContext(ctx)
	senders.SetLimit(partsInFlight)
	senders.Go(func() error { return r.bucket.putPart(sending, u, 1, first) })
	for number := 2; !e.done && sending.Err() == nil; number++ {
		part, err := e.nextPart()
		if number > maxParts {
			err = fmt.Errorf("it needs more than S3's %d parts; lower chunk_size", maxParts)
		}
		if err != nil {
			return cmp.Or(err, senders.Wait())
		}
		senders.Go(func() error { return r.bucket.putPart(sending, u, number, part) })
	}
	return cmp.Or(senders.Wait(), ctx.Err())
}
