package s3

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Read implements repo.Repo. There is no redundancy to read through, so any
// fault, a server that cannot be reached included, is a *repo.LostError. It
// is Final only if the object itself is absent or damaged.
func (r *Repo) Read(ctx context.Context, id repo.ID, at repo.Placement, offset, length int64, dst io.Writer) (repo.Report, error) {
	o, err := r.open(id, at)
	if err != nil {
		return repo.Report{}, err
	}
	end, err := repo.CheckRange(id, o.size, offset, length)
	if err != nil || offset == end {
		return repo.Report{}, repo.Wrap(r.name, err)
	}
	stop := min(((end-1)/cellSize+1)*slotSize, o.trailerAt())
	buf := make([]byte, min(partSize, stop-offset/cellSize*slotSize))
	for offset < end {
		first := offset / cellSize
		var cells [][]byte
		err := r.readTwiceIfBad(ctx, func() (err error) {
			cells, err = r.fetch(ctx, o, first, buf[:min(partSize, stop-first*slotSize)])
			return err
		})
		if err != nil {
			return r.reportLoss(ctx, id, err)
		}
		for _, cell := range cells {
			cell = cell[offset%cellSize:]
			cell = cell[:min(int64(len(cell)), end-offset)]
			if _, err := dst.Write(cell); err != nil {
				return repo.Report{}, repo.Wrap(r.name, err)
			}
			offset += int64(len(cell))
		}
	}
	return repo.Report{}, nil
}

func (r *Repo) open(id repo.ID, at repo.Placement) (object, error) {
	o, err := r.naming.decode(id, at)
	if err == nil && o.tag != tagObject {
		err = fmt.Errorf("object %s: %w", id, repo.ErrPlacement)
	}
	return o, repo.Wrap(r.name, err)
}

// fetch fills buf with whole slots, and returns their verified cells.
func (r *Repo) fetch(ctx context.Context, o object, first int64, buf []byte) (cells [][]byte, err error) {
	got, _, err := r.bucket.get(ctx, r.naming.key(o), first*slotSize, buf)
	if err != nil {
		return nil, err
	}
	if len(got) < len(buf) {
		return nil, fmt.Errorf("%w: cut short", repo.ErrCorrupt)
	}
	for index := first; len(got) > 0; index++ {
		n := min(len(got), slotSize) - sumSize
		if !bytes.Equal(o.cellSum(got[:n], index), got[n:n+sumSize]) {
			return nil, fmt.Errorf("%w: wrong checksum in cell %d", repo.ErrCorrupt, index)
		}
		cells, got = append(cells, got[:n]), got[n+sumSize:]
	}
	return cells, nil
}

// reportLoss reports the error of a read that went through readTwiceIfBad.
func (r *Repo) reportLoss(ctx context.Context, id repo.ID, cause error) (repo.Report, error) {
	if err := ctx.Err(); err != nil {
		return repo.Report{}, err
	}
	final := isObjectFault(cause)
	if missing(cause) {
		cause = fs.ErrNotExist
	}
	faults := []repo.Fault{{Where: r.bucket.url, Err: cause, Away: !final}}
	return repo.Report{Faults: faults, Margin: -1}, repo.Wrap(r.name, &repo.LostError{ID: id, Faults: faults, Final: final})
}

// Probe implements repo.Repo. It reads the trailer.
func (r *Repo) Probe(ctx context.Context, id repo.ID, at repo.Placement) (repo.Report, error) {
	o, err := r.open(id, at)
	if err != nil {
		return repo.Report{}, err
	}
	var report repo.Report
	err = r.readTwiceIfBad(ctx, func() (err error) {
		report.Modified, err = r.checkTrailer(ctx, o)
		return err
	})
	if err != nil {
		return r.reportLoss(ctx, id, err)
	}
	return report, nil
}

// Verify implements repo.Repo. It downloads the whole object.
func (r *Repo) Verify(ctx context.Context, id repo.ID, at repo.Placement, dst io.Writer) (repo.Report, error) {
	probed, err := r.Probe(ctx, id, at)
	if err != nil {
		return probed, err
	}
	report, err := r.Read(ctx, id, at, 0, repo.ToEnd, io.MultiWriter(dst, metered{ctx}))
	report.Modified = probed.Modified
	return report, err
}

// metered discards what it is given, at the caller's pace.
type metered struct{ ctx context.Context }

func (m metered) Write(p []byte) (int, error) { return len(p), repo.ChargeMeter(m.ctx, len(p)) }

// checkTrailer asks for one byte more, to see that the object ends there.
func (r *Repo) checkTrailer(ctx context.Context, o object) (modified time.Time, err error) {
	got, about, err := r.bucket.get(ctx, r.naming.key(o), o.trailerAt(), make([]byte, trailerSize+1))
	if err == nil && !bytes.Equal(got, o.trailer()) {
		err = fmt.Errorf("%w: bad trailer", repo.ErrCorrupt)
	}
	return about.LastModified, err
}

// Repair implements repo.Repo. It can only readTwiceIfBad that an object is whole.
func (r *Repo) Repair(ctx context.Context, id repo.ID, at repo.Placement) (repo.Report, error) {
	if r.marks.self.ReadOnly {
		return repo.Report{}, repo.Wrap(r.name, repo.ErrReadOnly)
	}
	return r.Verify(ctx, id, at, io.Discard)
}

// readTwiceIfBad runs a read that may find an object absent or damaged. Callers take
// that for a final loss, so one answer is not enough. A server that has lost its disks
// for a while says that every key is absent, and bytes can be damaged on the way. Such
// an error is therefore returned only if the bucket then shows this archive's mark,
// and a second read finds fault with the object too.
func (r *Repo) readTwiceIfBad(ctx context.Context, read func() error) error {
	if err := read(); !isObjectFault(err) {
		return err
	}
	if _, err := r.marks.ownMark(ctx); err != nil {
		return err
	}
	return read()
}
