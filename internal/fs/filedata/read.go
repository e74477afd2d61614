package filedata

import (
	"context"
	"errors"
	"sync"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// scratch has the whole blocks around a read that does not start and end on one.
var scratch = sync.Pool{New: func() any {
	buf := blockdev.Buffer(inode.MaxIO/blockdev.BlockSize + 1)
	return &buf
}}

// ErrOffline means that a range cannot be read without staging it.
var ErrOffline = errors.New("the range is offline")

// ReadOptions vary a read.
type ReadOptions struct {
	// Exclusive reads under the write lock, for pages that may be dirtied.
	Exclusive bool
	// Reservation, if set with Exclusive, gains the room to write those pages back.
	// The read waits for that room, or fails with ENOSPC or EDQUOT.
	Reservation *Reservation
	// Done, if set, gets the file's attributes once the bytes are read, while the lock is still held.
	Done func(inode.Attr)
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

// Read reads up to MaxIO bytes of a file, for a caller whose permission has been checked.
func Read(ctx context.Context, s *inode.Store, ino format.Ino, p []byte, offset uint64, opts ReadOptions) (n int, epoch node.Epoch, err error) {
	n, epoch, err = readOnce(ctx, s, ino, p, offset, opts)
	if errors.Is(err, errCannotMove) && opts.Version == 0 {
		// A full device must stay readable. Only bytes that the lost node had not
		// synced are in doubt, and neither the memory tier nor a copy gets them.
		opts.unmoved = true
		n, epoch, err = readOnce(ctx, s, ino, p, offset, opts)
	}
	if kind, again := errors.AsType[runAs](err); again {
		opts.kind = node.Kind(kind)
		return Read(ctx, s, ino, p, offset, opts)
	}
	return n, epoch, err
}

func readOnce(ctx context.Context, s *inode.Store, ino format.Ino, p []byte, offset uint64, opts ReadOptions) (n int, epoch node.Epoch, err error) {
	mode := lock.Read
	if opts.Exclusive {
		mode = lock.Write
	}
	err = s.Do(ctx, opts.kind, func(o inode.Op) error {
		in, err := o.LoadFile(ino, mode)
		if err != nil {
			return err
		}
		if err := checkFill(in, opts); err != nil {
			return err
		}
		if opts.Exclusive {
			// Writing the pages back must never have to wait for the agent.
			if in.OfflineBlocks > 0 && in.Size > 0 {
				return in.NeedWhole()
			}
			if err := o.PrepareToKeepOnline(in); err != nil {
				return err
			}
			o.Node.OpenRefs.SetMapped(ino)
		}
		if opts.Version != 0 {
			if in.DataVersion != opts.Version {
				return inode.ErrVersionMoved
			}
			o.MarkVersionSeen(ino) // this version has now been seen; see version.go
		}
		n, epoch = int(min(uint64(len(p)), inode.MaxIO, in.Size-min(in.Size, offset))), o.Epoch()
		if opts.Exclusive && opts.Reservation != nil && n > 0 {
			if err := opts.Reservation.cover(o, in, offset, uint64(n)); err != nil {
				return err
			}
		}
		err = readBytes(o, in, p[:n], offset, opts)
		if err == nil && opts.Done != nil {
			opts.Done(o.Attr(in))
		}
		return err
	})
	if err != nil {
		return 0, 0, err
	}
	return n, epoch, nil
}

// readBytes fills p. A read for copying goes past the memory tier, and gives ErrOffline rather than wait.
func readBytes(o inode.Op, in *inode.Inode, p []byte, offset uint64, opts ReadOptions) error {
	if len(p) == 0 {
		return nil
	}
	end := offset + uint64(len(p))
	m, err := readMapping(o, in, offset/blockdev.BlockSize, inode.BlocksTo(end))
	if err != nil {
		return err
	}
	if !opts.unmoved {
		if err := m.requireUnexposed(); err != nil {
			return err
		}
	}
	if offset%blockdev.BlockSize == 0 && len(p)%blockdev.BlockSize == 0 {
		return m.read(p, offset, end, opts)
	}
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	if err := m.read(*buf, offset, end, opts); err != nil {
		return err
	}
	copy(p, (*buf)[offset%blockdev.BlockSize:])
	return nil
}

// fewExtents is the most that a read takes one by one.
const fewExtents = 6

// read fills the start of buf with the mapping's blocks, for a reader of the bytes between from and to.
func (m *mapping) read(buf []byte, from, to uint64, opts ReadOptions) error {
	return m.needRepairFor(m.readRuns(buf, from, to, opts))
}

func (m *mapping) readRuns(buf []byte, from, to uint64, opts ReadOptions) (err error) {
	file := dataFile(m.file)
	var later *datapath.Gather
	if len(m.stored) > fewExtents {
		later = new(datapath.Gather)
	}
	for _, e := range m.runs() {
		part := buf[(e.Start-m.start)*blockdev.BlockSize:][:e.Count*blockdev.BlockSize]
		switch {
		case e.State != format.Written && e.State != format.Offline:
			clear(part)
		case opts.unmoved && exposedToReaders(m.op, m.file, e):
			err = m.op.Data.ReadExact(part, file, e) // a late write may still change these, so no tier may keep them
		case opts.Version == 0:
			var found bool
			found, err = m.op.Data.Read(part, file, e, from, to, later)
			if !found {
				err = m.offlineFrom(e, !opts.NoRecall)
			}
		case e.State == format.Written && later != nil:
			later.Add(part, e)
		case e.State == format.Written:
			err = m.op.Data.ReadExact(part, file, e)
		default:
			err = ErrOffline
		}
		if err != nil {
			return err
		}
	}
	if later == nil {
		return nil
	}
	return later.Finish(&m.op.Data, file)
}

// Preload brings up to MaxIO bytes of a file, from one block up to another, into the memory
// tier. An offline range that is not there already gives ErrOffline, or with wait, is staged.
func Preload(o inode.Op, in *inode.Inode, start, end uint64, wait bool) error {
	m, err := readMapping(o, in, start, end)
	if err != nil {
		return err
	}
	if err := m.requireUnexposed(); err != nil {
		return err
	}
	for _, e := range m.runs() {
		if e.State != format.Written && e.State != format.Offline {
			continue
		}
		found, err := o.Data.Preload(dataFile(in), e)
		if err != nil {
			return m.needRepairFor(err)
		}
		if !found {
			return m.offlineFrom(e, wait)
		}
	}
	return nil
}

// offlineFrom returns ErrOffline or, with wait, asks for the rest of the mapping to be staged from one of its extents on.
func (m *mapping) offlineFrom(e format.Extent, wait bool) error {
	if !wait {
		return ErrOffline
	}
	return inode.NeedStage{Ino: m.file.Ino, Offset: e.Start * blockdev.BlockSize, Length: (m.end - e.Start) * blockdev.BlockSize, Reason: inode.ToRead}
}

// checkFill keeps pages from a mapping that must not store, whose program then gets SIGBUS. FUSE
// tells of neither mmap nor a store, so this is the last moment at which the program can be told.
func checkFill(in *inode.Inode, opts ReadOptions) error {
	if opts.Storable && (in.Retention.Frozen() || in.Flags&format.FlagImmutable != 0 || in.Flags&format.FlagAppend != 0 && opts.OpenedProtected) {
		return syscall.EPERM
	}
	return nil
}
