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
	marks  *markStore
	limits *limits
	obj    *object
	piece  int
	temp   string
	err    error
	begun  bool // a step has been tried, so there may be something to clean up

	// mu orders the steps, even an abandoned one before the clean-up, and
	// guards the fields below.
	mu        sync.Mutex
	dir       *os.Root
	file      *os.File
	discarded bool
}

type pieceWriters []*pieceWriter

// newPieceWriters returns a writer for each of some pieces of an object.
func newPieceWriters(marks *markStore, o *object, pieces []int) pieceWriters {
	temp := o.file(newToken())
	writers := make(pieceWriters, len(pieces))
	for i, piece := range pieces {
		writers[i] = &pieceWriter{marks: marks, limits: &marks.folders.limits, obj: o, piece: piece, temp: temp}
	}
	return writers
}

func (w *pieceWriter) component() component { return w.obj.components[w.piece] }

// step runs one system call or a few, within the time limit for writes. A step that
// timed out may still be running, or may start late. It holds mu and checks discarded,
// so it cannot create or rename a file after the clean-up has run.
func (w *pieceWriter) step(ctx context.Context, op func() error) {
	if w.err != nil {
		return
	}
	w.begun = true
	w.err = w.component().do(ctx, w.limits.write, func() error {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.discarded {
			return os.ErrClosed
		}
		if err := w.component().inject(true); err != nil {
			return err
		}
		return op()
	})
	if w.err != nil && ctx.Err() == nil && !errors.Is(w.err, repo.ErrNotOwner) {
		w.err = w.component().unavailable(w.err)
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
		w.dir, err = w.marks.openForWrite(w.component())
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
	inParallel(ws, func(w *pieceWriter) error {
		w.step(ctx, func() error { return op(w) })
		return w.err
	})
}

// addChecksums puts the checksum after each cell.
func (ws pieceWriters) addChecksums(s *stripe) {
	inParallel(ws, func(w *pieceWriter) int {
		return copy(s.slot(w.piece)[s.cell:], w.obj.cellSum(s.payload(w.piece), w.piece, s.extent))
	})
}

// write adds a stripe with its checksums to the files.
func (ws pieceWriters) write(ctx context.Context, s *stripe) {
	inParallel(ws, func(w *pieceWriter) error {
		if w.err != nil {
			return w.err
		}
		slot, offset := s.slot(w.piece)[:s.cell+sumSize], s.index*int64(s.slotSize)
		w.step(ctx, func() error { return writeSlot(w.file, slot, offset) })
		if abandoned(w.err) {
			s.abandonSlot(w.piece)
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
		// The repo may have been taken over during a long write. The new owner may
		// then have listed the repo before this piece had its name, and would not know
		// the object. So the write must fail, and not be recorded as a copy.
		return w.marks.checkWritable(w.dir, w.component())
	})
}

// close releases the writers and removes their temporary files; with unpublish,
// their published ones too. What it cannot remove in time shows in List.
func (ws pieceWriters) close(ctx context.Context, unpublish bool) {
	ctx = context.WithoutCancel(ctx)
	inParallel(ws, func(w *pieceWriter) error {
		if !w.begun {
			return nil
		}
		ctx, cancel := context.WithTimeout(ctx, w.limits.brief)
		defer cancel()
		return w.component().do(ctx, w.limits.write, func() error { return w.discard(unpublish) })
	})
}

func (w *pieceWriter) discard(unpublish bool) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.discarded = true
	if w.dir == nil {
		return nil
	}
	defer closeQuietly(w.dir)
	if w.file == nil {
		return nil
	}
	closeQuietly(w.file)
	err := w.dir.Remove(w.temp)
	if unpublish && err != nil {
		return w.dir.Remove(w.obj.file(token{}))
	}
	return err
}
