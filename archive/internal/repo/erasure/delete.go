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
	if r.self.ReadOnly {
		return r.wrap(repo.ErrReadOnly)
	}
	p, err := decodePlacement(at)
	if err == nil {
		err = r.remove(ctx, r.locate(ctx, id, p))
	}
	if err != nil {
		return r.wrap(fmt.Errorf("delete object %s: %w", id, err))
	}
	return nil
}

func (r *Repo) remove(ctx context.Context, o *object) error {
	marks := r.readMarks(ctx, o.sites)
	if err := marks.checkOwner(r.self); err != nil {
		return err
	}
	// A successor that can read the object has marked N of these folders, so
	// any E+1 of them include one that says so.
	sound := marks.sound()
	if len(sound) <= o.parity {
		return marks.firstFailure(ctx)
	}
	errs := each(sound, func(m reading) error {
		if err := m.do(ctx, r.limits.write, func() error { return r.unlink(m.site, o) }); err != nil {
			return m.unavailable(err)
		}
		return nil
	})
	return cmp.Or(append(errs, marks.firstFailure(ctx))...)
}

func (r *Repo) unlink(s site, o *object) error {
	dir, err := r.enter(s)
	if err != nil {
		return err
	}
	defer release(dir)
	err = dir.Remove(o.file(o.temp))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return syncClose(dir.Open(o.sub))
}
