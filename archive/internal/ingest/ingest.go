// Package ingest writes objects from bytes that have never been on the device.
//
// It keeps the catalogue's order: an id is recorded before its repo sees it, an
// object is durable before the volume has its placement, and the caller gives
// files their parts after that, and before Close. A crash at any point leaves an
// object that nothing refers to, whose writer has gone: garbage.
package ingest

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"syscall"
	"time"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
)

var errAbandoned = errors.New("the object was abandoned")

// A Writer sends the same bytes to an object in each of some repos. The files
// that it holds are at their first version. After EAGAIN, a new Writer may succeed.
type Writer struct {
	ctx     context.Context
	catalog *catalog.Catalog
	targets []*target
	putting sync.WaitGroup
	out     *bufio.Writer
	hasher  *object.FrameHasher
	// algorithms is the sums that files get. Whole takes those of the open entry's file, if it gets any.
	algorithms digest.Set
	whole      *digest.Hasher

	table      object.Table
	size, data uint64
}

// A target is the object in one repo.
type target struct {
	*objectio.Object
	pipe *io.PipeWriter
	err  error
}

// Begin starts the objects.
func Begin(ctx context.Context, c *catalog.Catalog, volume blockdev.VolumeID, p *policy.Policy, repos []string) (*Writer, error) {
	w := &Writer{ctx: ctx, catalog: c, hasher: object.NewFrameHasher(), algorithms: p.Fixity.Sums, table: object.Table{Volume: volume}}
	var pipes []io.Writer
	for _, name := range repos {
		t, err := w.begin(p, name)
		if err != nil {
			w.Close()
			return nil, err
		}
		w.targets = append(w.targets, t)
		pipes = append(pipes, t.pipe)
	}
	w.out = bufio.NewWriterSize(io.MultiWriter(pipes...), 256<<10)
	return w, nil
}

func (w *Writer) begin(p *policy.Policy, name string) (*target, error) {
	r, err := p.Open(name)
	if err != nil {
		return nil, err
	}
	id, err := w.catalog.Objects.Begin(w.ctx, name)
	if err != nil {
		return nil, err
	}
	body, pipe := io.Pipe()
	t := &target{Object: objectio.New(id, name, r), pipe: pipe}
	w.putting.Go(func() {
		t.Placement, _, t.err = r.Put(w.ctx, repo.ID(id), body)
		if errors.Is(t.err, repo.ErrTryAgain) {
			t.err = fmt.Errorf("%w: %w", syscall.EAGAIN, t.err)
		}
		body.CloseWithError(t.err)
	})
	return t, nil
}

// Open starts an entry, at an offset of its file. Before is the SumState of the part that ends there.
func (w *Writer) Open(e object.Entry, start uint64, before digest.State) {
	w.whole = before.Resume(w.algorithms, start, e.Size)
	e.Part = format.Part{Version: 1, Start: start, At: w.size}
	w.table.Entries = append(w.table.Entries, e)
}

func (w *Writer) entry() *object.Entry { return &w.table.Entries[len(w.table.Entries)-1] }

// Room returns how much more the open entry can take, in an object with up to limit bytes of data.
func (w *Writer) Room(limit uint64) uint64 {
	if len(w.entry().Part.Runs) == format.MaxRuns {
		return 0
	}
	return limit - min(limit, w.data)
}

// Write adds bytes that come later in the file to the open entry.
func (w *Writer) Write(data []byte, offset uint64) error {
	e, run := w.entry(), format.Run{Offset: offset, Length: uint64(len(data))}
	w.addToSums(offset, data)
	// Frames follow from the runs, so two can be one only where a frame ends anyway.
	if last := len(e.Part.Runs) - 1; last >= 0 && e.Part.Runs[last].End() == offset && offset%object.FrameSize == 0 {
		e.Part.Runs[last].Length += run.Length
	} else {
		e.Part.Runs = append(e.Part.Runs, run)
	}
	for f := range object.Cut(run, object.FrameSize) {
		frame := data[f.Offset-offset:][:f.Length]
		_, _ = w.out.Write(frame) // the next write repeats an error
		if _, err := w.out.Write(w.hasher.Append(w.out.AvailableBuffer(), e.Ino, e.Part.Version, f.Offset, frame)); err != nil {
			return err
		}
		w.size = w.size + f.Length + object.SumSize
		w.data += f.Length
	}
	return nil
}

// End ends the open entry at an offset of its file.
func (w *Writer) End(end uint64) {
	e := w.entry()
	e.Part.End = end
	e.Part.Last = end == e.Size
	w.addToSums(end, nil)
	if w.whole != nil {
		e.Part.Sums, e.Part.SumState = w.whole.Sums(), w.whole.State()
	}
}

// addToSums gives up the sums of a file that is too sparse. How much data is still to come is not known,
// so that goes by the file so far. If the context has ended, so have the objects.
func (w *Writer) addToSums(offset uint64, data []byte) {
	if w.whole != nil && (!digest.Unasked.Covers(offset, w.whole.Data()) || w.whole.Add(w.ctx, offset, data) != nil) {
		w.whole = nil
	}
}

// Store returns once the objects are durable, read back, and recorded as that.
// Their files will have no blocks, so no release will ever check them, and the
// caller may delete its source as soon as it is told that they are stored.
func (w *Writer) Store() error {
	for i := range w.table.Entries {
		w.table.Entries[i].Changed = format.Seq(time.Now().UnixNano())
	}
	tail := w.table.Encode()
	_, _ = w.out.Write(tail) // Flush repeats an error
	err := w.out.Flush()
	w.finish(err)
	for _, t := range w.targets {
		err = cmp.Or(err, t.err)
	}
	for _, t := range w.targets {
		if err == nil {
			t.Size = w.size + uint64(len(tail))
			err = t.ReadBack(w.ctx)
		}
	}
	for _, t := range w.targets {
		if err == nil {
			err = w.catalog.Objects.MarkStored(w.ctx, t.Object.Object)
		}
	}
	return err
}

// finish ends the bodies, as whole if cause is nil, and waits for the repos.
func (w *Writer) finish(cause error) {
	for _, t := range w.targets {
		t.pipe.CloseWithError(cause)
	}
	w.putting.Wait()
}

// Parts returns an entry as a part in each repo.
func (w *Writer) Parts(entry int) (parts []format.Part) {
	for _, t := range w.targets {
		p := w.table.Entries[entry].Part
		p.Repo = t.Repo
		p.Object = t.ID
		p.Entry = uint32(entry)
		parts = append(parts, p)
	}
	return parts
}

// Close gives up the right to refer to the objects, even if the context has ended.
func (w *Writer) Close() {
	w.finish(errAbandoned)
	for _, t := range w.targets {
		_ = objectio.End(w.ctx, w.catalog, t.ID) // or else it ends when this node leaves
	}
}
