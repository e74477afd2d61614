package scrub

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// entryCost is at least what an entry, less its path and its runs, adds to a table.
	entryCost = 2 * object.MaxTable / object.MaxEntries
)

var errNoSource = errors.New("some of its files are neither online nor readable in another repo")

// recopy moves the parts that can be had from anywhere to new objects. It returns the first failure.
func (j *job) recopy(referrers []copies.Referrer) (err error) {
	for len(referrers) > 0 && j.ctx.Err() == nil {
		n := 0
		for table := 0; n < len(referrers) && table < object.MaxTable/2; n++ {
			table += entryCost + len(referrers[n].Part.SumState) + min(referrers[n].Path.Len(), object.MaxPath) + object.RunCost*len(referrers[n].Part.Runs)
		}
		err = cmp.Or(err, objectio.Write(j.ctx, j.catalog, j.config.Name, func(id format.ObjectID) error {
			return j.writeReplacement(id, referrers[:n])
		}))
		referrers = referrers[n:]
	}
	return err
}

// archiveCutFiles gives copies of their own to the cut files whose base is still in a
// lost object. The device has nothing of a base past the cut, so it cannot replace
// the base's parts. The file may be whole all the same, and then needs the base no longer.
//
// It returns the failure that recopy met, with what has been done about it.
func (j *job) archiveCutFiles(lost format.ObjectID, recopyErr error) error {
	referrers, err := j.catalog.Copies.Referrers(j.ctx, lost)
	if err != nil {
		return err
	}
	var inos []format.Ino
	for _, h := range referrers {
		if h.Base && !h.Trash {
			inos = append(inos, h.Ino)
		}
	}
	if len(inos) == 0 {
		return recopyErr
	}
	failures, err := j.agents.Archive(j.ctx, slices.Compact(inos))
	if err == nil {
		err = cmp.Or(failures...)
	}
	if err != nil {
		return fmt.Errorf("archive a file that was truncated: %w", err)
	}
	return fmt.Errorf("%w; those that were truncated now have new copies, and have lost only their earlier contents", recopyErr)
}

// writeReplacement shows the order of durability: the new object is in its repo, and has
// been read back, before the volume has its placement. It has that before any part moves.
func (j *job) writeReplacement(id format.ObjectID, referrers []copies.Referrer) error {
	var r *replacement
	obj := objectio.New(id, j.config.Name, j.repo)
	err := obj.PutWithRetries(func() (at repo.Placement, report repo.Report, err error) {
		r = j.newReplacement()
		return j.put(id, r, referrers)
	})
	if err != nil {
		return err
	}
	obj.Size = r.size
	if err := obj.ReadBack(j.ctx); err != nil {
		return err
	}
	if err := j.catalog.Objects.MarkStored(j.ctx, obj.Object); err != nil {
		return err
	}
	for i, e := range r.table.Entries {
		if err := j.catalog.Copies.ReplacePart(j.ctx, e.Ino, r.old[i], id, uint32(i), e.Part.At); err != nil {
			return err
		}
	}
	if len(r.old) < len(referrers) {
		return errNoSource
	}
	return nil
}

func (j *job) newReplacement() *replacement {
	return &replacement{source: j.newSource(), hasher: object.NewFrameHasher(), table: object.Table{Volume: j.volume}}
}

func (j *job) put(id format.ObjectID, r *replacement, referrers []copies.Referrer) (placement repo.Placement, report repo.Report, _ error) {
	src, dst := io.Pipe()
	r.out = bufio.NewWriterSize(dst, inode.MaxIO)
	ended := make(chan error)
	go func() {
		var err error
		placement, report, err = j.repo.Put(j.ctx, repo.ID(id), src)
		src.Close()
		ended <- err
	}()
	dst.CloseWithError(r.write(referrers))
	err := <-ended
	if errors.Is(err, errNoSource) {
		err = errNoSource
	}
	return placement, report, err
}

// A replacement is the bytes of a new object.
type replacement struct {
	*source
	out     *bufio.Writer
	hasher  *object.FrameHasher
	size    uint64
	table   object.Table
	old     []format.Part // by entry
	failure error
}

func (r *replacement) write(referrers []copies.Referrer) error {
	for i := range referrers {
		// The first frames of a part that cannot be finished stay, with no entry.
		err := r.writePart(&referrers[i], true)
		if errors.Is(err, copies.ErrSumDiffers) {
			// Frames have checksums from when they left the device, so it is the device that has changed since.
			err = r.writePart(&referrers[i], false)
		}
		if err != nil && !errors.Is(err, errNoSource) && !errors.Is(err, copies.ErrSumDiffers) {
			return err
		}
	}
	if len(r.old) == 0 {
		return errNoSource
	}
	r.append(r.table.Encode())
	return r.out.Flush()
}

// writePart returns ErrSumDiffers, and gives the part no entry, if the bytes are not those that it had.
func (r *replacement) writePart(h *copies.Referrer, useDevice bool) error {
	part := h.Part
	part.At = r.size
	if part.Origin.Ino == h.Ino {
		part.Version = part.Origin.Version // see copies.Table.RecoveredOrigin
	}
	if err := r.choose(h, useDevice); err != nil {
		return err
	}
	sums, err := r.job.newPartSums(h)
	if err != nil {
		return err
	}
	for _, run := range part.Runs {
		for piece := range object.Cut(run, inode.MaxIO) {
			data, err := r.read(piece)
			if err == nil {
				err = sums.add(piece.Offset, data)
			}
			if err != nil {
				return err
			}
			for f := range object.Cut(piece, object.FrameSize) {
				frame := data[f.Offset-piece.Offset:][:f.Length]
				r.append(frame)
				r.append(r.hasher.Append(nil, h.Ino, part.Version, f.Offset, frame))
			}
			if err := cmp.Or(r.failure, r.job.meter(len(data))); err != nil {
				return err
			}
		}
	}
	if err := sums.check(); err != nil {
		return err
	}
	r.old = append(r.old, h.Part)
	r.table.Entries = append(r.table.Entries, object.Entry{
		Ino: h.Ino, Path: h.Path.Tail(object.MaxPath), Size: h.Size, Mode: h.Mode, UID: h.UID, GID: h.GID, Mtime: h.Mtime, Changed: h.Changed, Part: part,
	})
	return nil
}

func (r *replacement) append(p []byte) {
	_, r.failure = r.out.Write(p) // a bufio.Writer repeats its first error
	r.size += uint64(len(p))
}
