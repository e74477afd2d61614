package fixity

import (
	"cmp"
	"errors"
	"iter"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/stager"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// windowSize is how much is read at once, from the device or from the repos.
	windowSize = 8 << 20
	// maxLocked bounds the locks that one read of the device holds.
	maxLocked = 64
)

var windowBuffers = sync.Pool{New: func() any { return (*[windowSize]byte)(blockdev.Buffer(windowSize / blockdev.BlockSize)) }}

// A window is pieces of files that are read together.
type window struct {
	pieces []filedata.ReadRequest
	owners []*currentReading // by piece
	used   uint64
	buf    *[windowSize]byte
}

// A currentReading is a reading of what a program would get: the bytes on the device, past every
// cache, and those that are offline from any copy.
type currentReading struct {
	*reading
	// abandoned tells the goroutine that reads ahead that a piece has failed.
	abandoned atomic.Bool
	// unmapped is why that goroutine could not find all of the file's data.
	unmapped error
}

// readCurrent does some readings. It loads each window while the one before is hashed.
func (r *request) readCurrent(readings []*reading) {
	all := make([]*currentReading, len(readings))
	for i, read := range readings {
		all[i] = &currentReading{reading: read}
	}
	loaded := make(chan *window)
	go func() {
		defer close(loaded)
		for w := range r.windows(all) {
			r.load(w)
			loaded <- w
		}
	}()
	for w := range loaded {
		for i, p := range w.pieces {
			owner := w.owners[i]
			if p.Err == nil {
				owner.add(r.ctx, p.Offset, p.Data)
			} else {
				owner.fail(p.Err, isBadBlock(p.Err))
				owner.abandoned.Store(true)
			}
		}
		windowBuffers.Put(w.buf)
	}
	for _, read := range all {
		if read.unmapped != nil {
			read.fail(read.unmapped, false)
		}
		read.finish(r.ctx)
	}
}

// isBadBlock reports whether a read has met a block that has failed twice, and could not be healed.
func isBadBlock(err error) bool {
	_, bad := errors.AsType[*datapath.BadBlockError](err)
	return bad || errors.Is(err, filedata.ErrDamaged)
}

func (r *request) windows(readings []*currentReading) iter.Seq[*window] {
	return func(yield func(*window) bool) {
		w := &window{}
		for _, read := range readings {
			for piece := range r.pieces(read) {
				room := inode.BlocksTo(piece.Length) * blockdev.BlockSize
				if w.used+room > windowSize {
					if !yield(w) {
						return
					}
					w = &window{}
				}
				w.pieces = append(w.pieces, filedata.ReadRequest{Ino: read.file.Ino, Version: read.file.DataVersion, Run: piece, ForUser: !r.verifying})
				w.owners = append(w.owners, read)
				w.used += room
			}
		}
		if len(w.pieces) > 0 {
			yield(w)
		}
	}
}

// pieces yields a file's data, in runs that are each all online or all offline.
func (r *request) pieces(read *currentReading) iter.Seq[format.Run] {
	return func(yield func(format.Run) bool) {
		f := read.file
		for from := uint64(0); from < f.Size; {
			ranges, now, err := r.member.Files.Maintenance().Ranges(r.ctx, f.Ino, from)
			if err == nil && (now.DataVersion != f.DataVersion || now.Size != f.Size) {
				err = inode.ErrVersionMoved
			}
			read.unmapped = err
			if err != nil || len(ranges) == 0 {
				return
			}
			for _, data := range ranges {
				from = data.Offset + data.Length
				for piece := range object.Cut(format.Run{Offset: data.Offset, Length: data.Length}, inode.MaxIO) {
					read.unmapped = r.ctx.Err()
					if read.unmapped != nil || read.abandoned.Load() || !yield(piece) {
						return
					}
				}
			}
		}
	}
}

func (r *request) load(w *window) {
	w.buf = windowBuffers.Get().(*[windowSize]byte)
	rest := w.buf[:]
	for some := range slices.Chunk(w.pieces, maxLocked) {
		err := filedata.ReadBatch(r.ctx, r.member.Inodes, rest, some)
		for i := range some {
			some[i].Err = cmp.Or(err, some[i].Err)
			rest = rest[inode.BlocksTo(some[i].Length)*blockdev.BlockSize:]
		}
	}
	if !slices.ContainsFunc(w.pieces, func(p filedata.ReadRequest) bool { return errors.Is(p.Err, filedata.ErrOffline) }) {
		return
	}
	if r.stager == nil {
		r.stager = stager.New(r.ctx, r.member, r.policies, stager.DefaultStallTimeout, r.log)
		// A verification examines each copy itself, and records what it finds unless it is a dry run.
		r.stager.RecordsNothing = r.verifying
	}
	r.stager.Fill(r.ctx, w.pieces, func(i int) uint64 { return w.owners[i].file.Size })
}
