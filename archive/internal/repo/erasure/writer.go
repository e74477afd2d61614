package erasure

import (
	"context"
	"errors"
	"os"
	"path"
	"sync"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// pieceWriter writes one piece file. After a failure, which it keeps in err, its steps do nothing.
type pieceWriter struct {
	repo  *Repo
	obj   *object
	piece int
	temp  string
	err   error
	begun bool // a step has been tried, so there may be something to clean up

	// mu orders the steps, even an abandoned one before the clean-up, and
	// guards the fields below.
	mu        sync.Mutex
	dir       *os.Root
	file      *os.File
	discarded bool
}

type pieceWriters []*pieceWriter

func (r *Repo) newWriters(o *object, pieces []int) pieceWriters {
	temp := o.file(newToken())
	writers := make(pieceWriters, len(pieces))
	for i, piece := range pieces {
		writers[i] = &pieceWriter{repo: r, obj: o, piece: piece, temp: temp}
	}
	return writers
}

func (w *pieceWriter) site() site { return w.obj.sites[w.piece] }

func (w *pieceWriter) step(ctx context.Context, op func() error) {
	if w.err != nil {
		return
	}
	w.begun = true
	w.err = w.site().do(ctx, w.repo.limits.write, func() error {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.discarded {
			return os.ErrClosed
		}
		if err := w.site().inject(true); err != nil {
			return err
		}
		return op()
	})
	if w.err != nil && ctx.Err() == nil && !errors.Is(w.err, repo.ErrNotOwner) {
		w.err = w.site().unavailable(w.err)
	}
}

func (ws pieceWriters) failed() (count int) {
	for _, w := range ws {
		if w.err != nil {
			count++
		}
	}
	return count
}

func (ws pieceWriters) firstFailure() error {
	for _, w := range ws {
		if w.err != nil {
			return w.err
		}
	}
	return nil
}

// create makes the temporary files, in folders that bear the mark.
func (ws pieceWriters) create(ctx context.Context) {
	ws.all(ctx, func(w *pieceWriter) (err error) {
		w.dir, err = w.repo.enter(w.site())
		if err != nil {
			return err
		}
		if err := w.dir.MkdirAll(w.obj.sub, dirMode); err != nil {
			return err
		}
		w.file, err = w.dir.OpenFile(w.temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fileMode)
		return err
	})
}

func (ws pieceWriters) all(ctx context.Context, op func(*pieceWriter) error) {
	each(ws, func(w *pieceWriter) error {
		w.step(ctx, func() error { return op(w) })
		return w.err
	})
}

// seal puts the checksum after each cell.
func (ws pieceWriters) seal(s *stripe) {
	each(ws, func(w *pieceWriter) int {
		return copy(s.slot(w.piece)[s.cell:], w.obj.cellSum(s.payload(w.piece), w.piece, s.extent))
	})
}

// write adds a sealed stripe to the files.
func (ws pieceWriters) write(ctx context.Context, s *stripe) {
	each(ws, func(w *pieceWriter) error {
		if w.err != nil {
			return w.err
		}
		slot, offset := s.slot(w.piece)[:s.cell+sumSize], s.index*int64(s.slotSize)
		w.step(ctx, func() error { return writeSlot(w.file, slot, offset) })
		if abandoned(w.err) {
			s.disown(w.piece)
		}
		return w.err
	})
}

// finish adds the trailers and makes the files durable.
func (ws pieceWriters) finish(ctx context.Context) {
	ws.all(ctx, func(w *pieceWriter) error {
		if err := setDirect(w.file, false); err != nil {
			return err
		}
		if _, err := w.file.WriteAt(w.obj.trailer(w.piece), w.obj.trailerAt()); err != nil {
			return err
		}
		if err := w.file.Sync(); err != nil {
			return err
		}
		dropCache(w.file)
		return w.file.Close()
	})
}

// publish gives the files their names, durably.
func (ws pieceWriters) publish(ctx context.Context) {
	ws.all(ctx, func(w *pieceWriter) error {
		if err := w.dir.Rename(w.temp, w.obj.file(token{})); err != nil {
			return err
		}
		// Another writer may have made the scatter folder and not yet synced
		// its parent, so every level is synced every time.
		for dir := w.obj.sub; ; dir = path.Dir(dir) {
			if err := syncClose(w.dir.Open(dir)); err != nil {
				return err
			}
			if dir == "." {
				break
			}
		}
		// A long write must not succeed if the repo changed hands meanwhile.
		return w.repo.admit(w.dir, w.site())
	})
}

// close releases the writers and removes their temporary files; with unpublish,
// their published ones too. What it cannot remove in time shows in List.
func (ws pieceWriters) close(ctx context.Context, unpublish bool) {
	ctx = context.WithoutCancel(ctx)
	each(ws, func(w *pieceWriter) error {
		if !w.begun {
			return nil
		}
		ctx, cancel := context.WithTimeout(ctx, w.repo.limits.brief)
		defer cancel()
		return w.site().do(ctx, w.repo.limits.write, func() error { return w.discard(unpublish) })
	})
}

func (w *pieceWriter) discard(unpublish bool) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.discarded = true
	if w.dir == nil {
		return nil
	}
	defer release(w.dir)
	if w.file == nil {
		return nil
	}
	release(w.file)
	err := w.dir.Remove(w.temp)
	if unpublish && err != nil {
		return w.dir.Remove(w.obj.file(token{}))
	}
	return err
}
