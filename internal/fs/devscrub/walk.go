package devscrub

import (
	"bytes"
	"context"
	"errors"
	"math"
	"sync"
	"syscall"

	"golang.org/x/time/rate"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// pageItems is how many items one snapshot gives. They are out of date by the time that it takes to read their blocks.
	pageItems = 2048
	lastIno   = format.Ino(math.MaxUint64 - 1)
)

var buffers = sync.Pool{New: func() any { return (*[inode.MaxIO]byte)(blockdev.Buffer(filedata.RepairBlocks)) }}

func everyExtent(*format.Extent) bool { return true }

func isFromBeforeFeature(e *format.Extent) bool {
	return len(e.Checksums) == 0 && e.Condition == format.Sound
}

// A walk examines written extents, from the place of its pass to the end of the inode last.
type walk struct {
	store  *inode.Store
	wanted func(*format.Extent) bool
	last   format.Ino
	pass   format.DevicePass
	// limiter, if set, is charged with the bytes that are examined.
	limiter *rate.Limiter
	// moved, if set, is called whenever the pass has moved on. Its error ends the walk.
	moved func() error

	found filedata.Findings
}

// A piece is a written extent of a file, within its size.
type piece struct {
	format.Extent
	ino  format.Ino
	size uint64
}

// needsRepair reports whether there is something to do even if the blocks pass.
func (p *piece) needsRepair() bool { return len(p.Checksums) == 0 || p.Condition == format.Bad }

// A page is the pieces from one snapshot, and the place that follows them.
type page struct {
	pieces []piece
	ino    format.Ino
	block  uint64
}

func (w *walk) run(ctx context.Context) error {
	for w.pass.Ino <= w.last {
		var p page
		err := w.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
			p, err = w.readPage(snap)
			return err
		})
		if err != nil {
			return err
		}
		for rest := p.pieces; len(rest) > 0; {
			var next []piece
			next, rest = takeRun(rest)
			if err := w.examine(ctx, next); err != nil {
				return err
			}
		}
		if err := w.moveTo(ctx, p.ino, p.block); err != nil {
			return err
		}
	}
	return nil
}

func (w *walk) moveTo(ctx context.Context, ino format.Ino, block uint64) error {
	w.pass.Ino, w.pass.Block = ino, block
	if ctx.Err() != nil || w.moved == nil {
		return context.Cause(ctx)
	}
	return w.moved()
}

func (w *walk) readPage(snap node.Snapshot) (page, error) {
	p, items := page{ino: w.last + 1}, 0
	var size uint64 // of the inode whose items are being read
	if in, err := inode.Read(snap, w.pass.Ino); err == nil {
		size = in.Size
	} else if !errors.Is(err, syscall.ESTALE) {
		return p, err
	}
	err := snap.Scan(w.pass.Ino.Key(format.TypeExtent, w.pass.Block, 0), inode.Key(w.last).EndOfID(), func(k format.Key, value []byte) (_ bool, err error) {
		ino := format.Ino(k.ID)
		items++
		if items > pageItems {
			p.ino, p.block, err = placeBefore(k, value)
			return false, err
		}
		switch k.Type {
		case format.TypeInode:
			in, err := format.ParseInode(value)
			size = in.Size
			return true, err
		case format.TypeExtent:
			e, err := format.ParseExtent(k, value)
			if err != nil {
				return false, err
			}
			w.add(&p, piece{e, ino, size})
		}
		return true, nil
	})
	return p, err
}

// placeBefore returns where a walk goes on whose page ends before an item.
func placeBefore(k format.Key, value []byte) (format.Ino, uint64, error) {
	switch ino := format.Ino(k.ID); {
	case k.Type > format.TypeExtent:
		return ino + 1, 0, nil // which passes over the entries of a large directory
	case k.Type == format.TypeExtent:
		e, err := format.ParseExtent(k, value)
		return ino, e.Start, err
	default:
		return ino, 0, nil
	}
}

// add puts in a page what the walk wants of an extent.
func (w *walk) add(p *page, next piece) {
	start, end := next.Start, min(next.End(), inode.BlocksTo(next.size))
	if next.ino == w.pass.Ino {
		start = max(start, w.pass.Block)
	}
	if next.State == format.Written && start < end && w.wanted(&next.Extent) {
		next.Extent = next.Clip(start, end)
		next.Checksums = bytes.Clone(next.Checksums)
		p.pieces = append(p.pieces, next)
	}
}

// takeRun divides some pieces into what one read or one repair takes, and the rest.
func takeRun(pieces []piece) (run, rest []piece) {
	first := pieces[0]
	if first.Count > filedata.RepairBlocks {
		first.Extent = first.Clip(0, first.Start+filedata.RepairBlocks)
		pieces[0].Extent = pieces[0].Clip(first.End(), format.MaxFileBlocks)
		return []piece{first}, pieces
	}
	n := 1
	for ; n < len(pieces) && !first.needsRepair(); n++ {
		next := &pieces[n]
		if next.needsRepair() || next.At != pieces[n-1].Blocks().End() || next.Blocks().End()-first.At > filedata.RepairBlocks {
			break
		}
	}
	return pieces[:n], pieces[n:]
}

// examine takes pieces that lie end to end on the device, and moves the pass past them.
func (w *walk) examine(ctx context.Context, run []piece) error {
	first, last := &run[0], &run[len(run)-1]
	blocks := uint64(last.Blocks().End() - first.At)
	if w.limiter != nil {
		if err := w.limiter.WaitN(ctx, int(blocks*blockdev.BlockSize)); err != nil {
			return err
		}
	}
	buf := buffers.Get().(*[inode.MaxIO]byte)
	defer buffers.Put(buf)
	// If this read fails, the repairs tell which block is to blame, or meet the same error.
	filled := !first.needsRepair() && w.store.Node.Volume().Data.ReadAt(buf[:blocks*blockdev.BlockSize], first.At) == nil
	for i := range run {
		p := &run[i]
		if filled && p.AcceptsAll(buf[(p.At-first.At)*blockdev.BlockSize:], p.size) {
			continue
		}
		if err := w.repair(ctx, p); err != nil {
			return err
		}
	}
	w.pass.Blocks += blocks
	return w.moveTo(ctx, last.ino, last.End())
}

func (w *walk) repair(ctx context.Context, p *piece) error {
	if isFromBeforeFeature(&p.Extent) && !w.hasRoomForChecksums() {
		w.found.Unchecked += p.Count
		w.pass.Unchecked += p.Count
		return nil
	}
	found, err := filedata.Repair(ctx, w.store, p.ino, p.Start, p.End())
	if errors.Is(err, syscall.ESTALE) {
		return nil // the file has been deleted
	}
	if err != nil {
		return err
	}
	w.found.Add(found)
	w.pass.Unchecked += found.Unchecked
	return nil
}

// hasRoomForChecksums keeps those of old data from taking the metadata space that users need: the reserve, and a tenth more.
func (w *walk) hasRoomForChecksums() bool {
	meta := w.store.Node.Root().GetMeta()
	return meta.GetFree() > leaderpb.MetaReserve(meta.GetTotal())+meta.GetTotal()/10
}

// newLimiter returns nil for no limit.
func newLimiter(bytesPerSecond int64) *rate.Limiter {
	if bytesPerSecond <= 0 {
		return nil
	}
	return rate.NewLimiter(rate.Limit(bytesPerSecond), inode.MaxIO)
}
