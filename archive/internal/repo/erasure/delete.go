package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Delete implements repo.Repo.
func (r *Repo) Delete(ctx context.Context, id repo.ID, at repo.Placement) error {
	if r.marks.self.ReadOnly {
		return repo.Wrap(r.name, repo.ErrReadOnly)
	}
	p, err := decodePlacement(at)
	if err == nil {
		err = r.remove(ctx, r.marks.locate(ctx, id, p))
	}
	if err != nil {
		return repo.Wrap(r.name, fmt.Errorf("delete object %s: %w", id, err))
	}
	return nil
}

func (r *Repo) remove(ctx context.Context, o *object) error {
	marks := r.marks.readMarks(ctx, o.components)
	if err := marks.checkOwner(r.marks.self); err != nil {
		return err
	}
	// A new owner can read the object only from N of these folders, and has marked
	// those that it could reach. Any E+1 of the N+E include one of the N. So with
	// fewer marks than that, this volume could miss a takeover, and delete an object
	// to which the new owner refers.
	healthy := marks.healthy()
	if len(healthy) <= o.parity {
		return marks.firstFailure(ctx)
	}
	errs := inParallel(healthy, func(m markResult) error {
		if err := m.do(ctx, r.folders.limits.write, func() error { return r.unlink(m.component, o) }); err != nil {
			return m.unavailable(err)
		}
		return nil
	})
	return cmp.Or(append(errs, marks.firstFailure(ctx))...)
}

func (r *Repo) unlink(comp component, o *object) error {
	dir, err := r.marks.openForWrite(comp)
	if err != nil {
		return err
	}
	defer closeQuietly(dir)
	err = dir.Remove(o.file(o.temp))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return syncClose(dir.Open(o.sub))
}
