package posix

import (
	"context"
	"errors"
	"sync"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// MaxIO is the most that one read or write moves, atomically.
const MaxIO = 1 << 20

var scratch = sync.Pool{New: func() any {
	buf := blockdev.Buffer(MaxIO/blockSize + 1)
	return &buf
}}

// ReadOptions vary a read.
type ReadOptions struct {
	// Exclusive reads under the write lock, for pages that may be dirtied.
	Exclusive bool
	// Reservation, if set with Exclusive, gains the room to write those pages back.
	// The read waits for that room, or fails with ENOSPC or EDQUOT.
	Reservation *Reservation
	// Done, if set, gets the file's attributes once the bytes are read, while the lock is still held.
	Done func(Attr)
	// Storable says that the pages are for a descriptor through which a mapping
	// can store. OpenedProtected is as in WriteOptions.
	Storable, OpenedProtected bool
	// Version, if not 0, is the version that the caller means to copy. The read
	// fails with ErrVersionMoved if the file has another, and with ErrOffline
	// rather than wait.
	Version format.DataVersion
	// NoRecall has the read fail with ErrOffline rather than wait.
	NoRecall bool

	// unmoved reads exposed blocks where they are.
	unmoved bool
	// kind is not Reading once the read has met runAs.
	kind node.Kind
}

// Read reads up to MaxIO bytes; fewer than that and than len(p) only at the end
// of the file. It waits for an offline range to be staged, unless the memory tier has it.
func (fs *FS) Read(ctx context.Context, ino Ino, p []byte, offset uint64, opts ReadOptions) (n int, epoch node.Epoch, err error) {
	n, epoch, err = fs.read(ctx, ino, p, offset, opts)
	if errors.Is(err, errCannotMove) && opts.Version == 0 {
		// A full device must stay readable. Only bytes that the lost node had not
		// synced are in doubt, and neither the memory tier nor a copy gets them.
		opts.unmoved = true
		n, epoch, err = fs.read(ctx, ino, p, offset, opts)
	}
	if kind, again := errors.AsType[runAs](err); again {
		opts.kind = node.Kind(kind)
		return fs.Read(ctx, ino, p, offset, opts)
	}
	return n, epoch, err
}

func (fs *FS) read(ctx context.Context, ino Ino, p []byte, offset uint64, opts ReadOptions) (n int, epoch node.Epoch, err error) {
	mode := lock.Read
	if opts.Exclusive {
		mode = lock.Write
	}
	err = fs.do(ctx, opts.kind, func(o op) error {
		in, err := o.loadFile(ino, mode)
		if err != nil {
			return err
		}
		if err := in.checkFill(opts); err != nil {
			return err
		}
		if opts.Exclusive {
			// Writing the pages back must never have to wait for the agent.
			if in.OfflineBlocks > 0 && in.Size > 0 {
				return offline{ino, 0, in.Size, ToKeep}
			}
			if err := o.prepareToKeep(in); err != nil {
				return err
			}
			o.SetMapped(ino)
		}
		if opts.Version != 0 {
			if in.DataVersion != opts.Version {
				return ErrVersionMoved
			}
			o.Unmark(ino) // this version has now been seen; see prepareOverwrite
		}
		n, epoch = int(min(uint64(len(p)), MaxIO, in.Size-min(in.Size, offset))), o.Epoch()
		if opts.Exclusive && opts.Reservation != nil && n > 0 {
			if err := opts.Reservation.cover(o, in, offset, uint64(n)); err != nil {
				return err
			}
		}
		err = o.read(in, p[:n], offset, opts)
		if err == nil && opts.Done != nil {
			opts.Done(o.attr(in))
		}
		return err
	})
	if err != nil {
		return 0, 0, err
	}
	return n, epoch, nil
}

// read fills p. A read for copying goes past the memory tier, and gives ErrOffline rather than wait.
func (o op) read(in *inode, p []byte, offset uint64, opts ReadOptions) error {
	if len(p) == 0 {
		return nil
	}
	end := offset + uint64(len(p))
	m, err := o.mapping(in, offset/blockSize, blocksTo(end))
	if err != nil {
		return err
	}
	if !opts.unmoved {
		if err := m.requireUnexposed(); err != nil {
			return err
		}
	}
	if offset%blockSize == 0 && len(p)%blockSize == 0 {
		return m.read(p, offset, end, opts)
	}
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	if err := m.read(*buf, offset, end, opts); err != nil {
		return err
	}
	copy(p, (*buf)[offset%blockSize:])
	return nil
}

// read fills the start of buf with the mapping's blocks, for a reader of the bytes between from and to.
func (m *mapping) read(buf []byte, from, to uint64, opts ReadOptions) (err error) {
	for _, e := range m.pieces() {
		part := buf[(e.Start-m.start)*blockSize:][:e.Count*blockSize]
		switch {
		case e.State != format.Written && e.State != format.Offline:
			clear(part)
		case opts.unmoved && m.op.exposedToReaders(m.in, e):
			err = m.op.ReadBlocks(part, e.At)
		case opts.Version == 0:
			if err = m.op.readThrough(m.in, e, part, from, to); errors.Is(err, ErrOffline) && !opts.NoRecall {
				err = m.offlineFrom(e)
			}
		case e.State == format.Written:
			err = m.op.ReadBlocks(part, e.At)
		default:
			err = ErrOffline
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// offlineFrom asks for the rest of the mapping to be staged, from one of its pieces on.
func (m *mapping) offlineFrom(e format.Extent) error {
	return offline{m.in.ino, e.Start * blockSize, (m.end - e.Start) * blockSize, ToRead}
}

// A Range is a run of a file's bytes that is not a hole.
type Range struct {
	Offset, Length uint64
	Offline        bool
}

// Ranges returns the next runs of data from an offset on, with the file's
// attributes. It returns none only if there are no more.
func (fs *FS) Ranges(ctx context.Context, ino Ino, offset uint64) (ranges []Range, a Attr, err error) {
	err = fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.loadFile(ino, lock.Read)
		if err != nil {
			return err
		}
		ranges, a = nil, o.attr(in)
		for at := offset; at < in.Size && len(ranges) == 0; {
			m, err := o.mapping(in, at/blockSize, blocksTo(in.Size))
			if err != nil {
				return err
			}
			ranges, at = m.ranges(at), m.end*blockSize
		}
		return nil
	})
	return ranges, a, err
}

func (m *mapping) ranges(from uint64) (out []Range) {
	for _, e := range m.pieces() {
		if e.State == hole || e.State == format.Unwritten {
			continue
		}
		r := Range{Offset: max(from, e.Start*blockSize), Offline: e.State == format.Offline}
		r.Length = min(e.End()*blockSize, m.in.Size) - r.Offset
		if last := len(out) - 1; last >= 0 && out[last].Offline == r.Offline && out[last].Offset+out[last].Length == r.Offset {
			out[last].Length += r.Length
		} else {
			out = append(out, r)
		}
	}
	return out
}

// SeekData returns the first offset, from the given one, that is not in a hole.
func (fs *FS) SeekData(ctx context.Context, ino Ino, offset uint64) (uint64, error) {
	ranges, _, err := fs.Ranges(ctx, ino, offset)
	if err != nil {
		return 0, err
	}
	if len(ranges) == 0 {
		return 0, syscall.ENXIO
	}
	return ranges[0].Offset, nil
}

// SeekHole returns the first offset, from the given one, that is in a hole or at the end.
func (fs *FS) SeekHole(ctx context.Context, ino Ino, offset uint64) (uint64, error) {
	for at := offset; ; {
		ranges, a, err := fs.Ranges(ctx, ino, at)
		if err != nil {
			return 0, err
		}
		if offset >= a.Size {
			return 0, syscall.ENXIO
		}
		for _, r := range ranges {
			if r.Offset > at {
				return at, nil
			}
			at += r.Length
		}
		if len(ranges) == 0 {
			return min(at, a.Size), nil
		}
	}
}
