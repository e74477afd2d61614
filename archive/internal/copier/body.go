package copier

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// readsAhead is how many reads of the device an object keeps in flight.
	readsAhead = 6
	// maxPieces bounds the locks that one read holds.
	maxPieces = 64
)

var errNothingLeft = errors.New("none of the object's files could be read")

var buffers = sync.Pool{New: func() any { return (*[inode.MaxIO]byte)(blockdev.Buffer(inode.MaxIO / blockdev.BlockSize)) }}

// A body is the bytes of an object, read from the device as the repo takes them.
type body struct {
	lane    *lane
	entries []*entry
	ctx     context.Context
	cancel  context.CancelFunc
	reads   chan *read // in order

	// summer belongs to each read in turn, and to the table once they are all done.
	summer *summer
	// latest is the done of the last read that was started. Only schedule uses it.
	latest chan struct{}

	current *read
	pending [][]byte // of current, or the table
	size    uint64   // with pending
	// written is the entries of the table. It leaves out those that could not be
	// read, whose first frames may be in the object all the same.
	written []*entry
}

// A read is one buffer of pieces, with the checksums of their frames.
type read struct {
	pieces  []filedata.ReadRequest
	entries []*entry // by piece
	used    uint64

	done chan struct{}
	buf  *[inode.MaxIO]byte
	sums []byte
}

func (l *lane) newBody(ctx context.Context, entries []*entry) *body {
	b := &body{lane: l, entries: entries, reads: make(chan *read, readsAhead)}
	b.ctx, b.cancel = context.WithCancel(ctx)
	b.summer = newSummer(b.ctx, entries)
	go b.schedule()
	return b
}

// stop returns once nothing is reading the device for the body.
func (b *body) stop() {
	b.cancel()
	for r := range b.reads {
		<-r.done
	}
}

func (b *body) schedule() {
	defer close(b.reads)
	r := &read{}
	for _, e := range b.entries {
		for _, run := range e.part.Runs {
			for piece := range object.Cut(run, inode.MaxIO) {
				if e.failed() || b.ctx.Err() != nil {
					break
				}
				blocks := (piece.Length + blockdev.BlockSize - 1) / blockdev.BlockSize * blockdev.BlockSize
				if r.used+blocks > inode.MaxIO || len(r.pieces) == maxPieces {
					b.start(r)
					r = &read{}
				}
				r.pieces = append(r.pieces, filedata.ReadRequest{Ino: e.File.Attr.Ino, Version: e.part.Version, Run: piece})
				r.entries = append(r.entries, e)
				r.used += blocks
			}
		}
	}
	b.start(r)
}

func (b *body) start(r *read) {
	r.done = make(chan struct{})
	before := b.latest
	b.latest = r.done
	b.reads <- r
	go func() {
		defer close(r.done)
		b.load(r)
		if before != nil {
			<-before // the reads overlap, but a file must be hashed in order
		}
		b.addToSums(r)
	}()
}

func (b *body) addToSums(r *read) {
	for i, p := range r.pieces {
		if p.Err != nil {
			p.Data = nil
		}
		b.summer.add(r.entries[i], p.Offset, p.Data)
	}
}

func (b *body) load(r *read) {
	r.buf = buffers.Get().(*[inode.MaxIO]byte)
	err := filedata.ReadBatch(b.ctx, b.lane.inodes, r.buf[:], r.pieces)
	if err == nil {
		b.lane.stager.Fill(b.ctx, r.pieces, func(i int) uint64 { return r.entries[i].File.Attr.Size })
	}
	hasher := object.NewFrameHasher()
	for i := range r.pieces {
		p := &r.pieces[i]
		p.Err = cmp.Or(err, p.Err)
		if p.Err != nil {
			continue
		}
		label := r.entries[i].label()
		for f := range object.Cut(p.Run, object.FrameSize) {
			r.sums = hasher.Append(r.sums, label.Ino, label.Version, f.Offset, p.Data[f.Offset-p.Offset:][:f.Length])
		}
	}
}

func (b *body) Read(p []byte) (n int, err error) {
	for len(b.pending) == 0 {
		if err := b.advance(); err != nil {
			return 0, err
		}
	}
	for n < len(p) && len(b.pending) > 0 {
		copied := copy(p[n:], b.pending[0])
		n += copied
		b.pending[0] = b.pending[0][copied:]
		if len(b.pending[0]) == 0 {
			b.pending = b.pending[1:]
		}
	}
	return n, nil
}

// advance moves on to the next read, and after the last, to the table.
func (b *body) advance() error {
	if b.current != nil {
		buffers.Put(b.current.buf)
	}
	b.current = <-b.reads
	if b.current != nil {
		<-b.current.done
		b.appendFrames(b.current)
		return b.ctx.Err()
	}
	if b.written != nil {
		return io.EOF
	}
	if err := b.ctx.Err(); err != nil {
		return err // the reads may have stopped short
	}
	return b.appendTable()
}

func (b *body) appendFrames(r *read) {
	sums := r.sums
	for i, p := range r.pieces {
		e := r.entries[i]
		if p.Err != nil {
			e.fail(p.Err)
			continue
		}
		if p.Offset == e.part.Runs[0].Offset {
			e.part.At = b.size
		}
		for f := range object.Cut(p.Run, object.FrameSize) {
			b.pending = append(b.pending, p.Data[f.Offset-p.Offset:][:f.Length], sums[:object.SumSize])
			sums = sums[object.SumSize:]
			b.size = b.size + f.Length + object.SumSize
		}
	}
}

func (b *body) appendTable() error {
	if err := b.summer.finish(); err != nil {
		return err
	}
	for _, e := range b.entries {
		if e.part.Sums != "" && !e.failed() {
			var err error
			e.part.Sums, err = e.known.add(e.part.Sums)
			e.fail(err)
		}
	}
	written := slices.DeleteFunc(slices.Clone(b.entries), (*entry).failed)
	if len(written) == 0 {
		return errNothingLeft
	}
	table := object.Table{Volume: b.lane.volume, Entries: make([]object.Entry, len(written))}
	for i, e := range written {
		a := &e.File.Attr
		table.Entries[i] = object.Entry{
			Ino: a.Ino, Path: e.File.Path.Tail(object.MaxPath), Size: a.Size, Mode: a.Mode, UID: a.UID, GID: a.GID, Mtime: a.Mtime, Part: e.part,
			Changed: format.Seq(e.File.Changed.UnixNano()),
		}
		table.Entries[i].Part.Version = e.label().Version
	}
	tail := table.Encode()
	b.written = written
	b.pending = [][]byte{tail}
	b.size += uint64(len(tail))
	return nil
}
