package mount

import (
	"context"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/core"
)

func (fs *fileSystem) Read(interrupted cancel, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	var n int
	var err error
	if in.ReadFlags&fuse.READ_LOCKOWNER != 0 { // only direct reads name their owner
		n, _, err = fs.client.Read(ctx, core.Ino(in.NodeId), buf[:in.Size], in.Offset, core.ReadOptions{})
	} else {
		n, err = fs.fill(ctx, in, buf[:in.Size])
	}
	if err != nil {
		// Given any result, go-fuse sends that and drops the error: the reader would see the end of the file.
		return nil, fs.status(&in.InHeader, err)
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

// fill reads for the page cache. Pages that a shared mapping could dirty are
// read under the write lock, so that only one node has them.
func (fs *fileSystem) fill(ctx context.Context, in *fuse.ReadIn, buf []byte) (int, error) {
	h := fs.handles.get(in.Fh)
	if h == nil {
		return 0, syscall.EBADF
	}
	r := &pageRead{from: int64(in.Offset), to: int64(min(in.Offset+uint64(in.Size), 1<<63-1))}
	exclusive := fs.kernel.beginFill(h.state, r)
	for {
		n, epoch, err := fs.client.Read(ctx, h.file.Ino(), buf, in.Offset, core.ReadOptions{Exclusive: exclusive, Storable: h.readWrite, OpenedProtected: h.protected})
		if fs.kernel.endFill(h.state, r, epoch, exclusive, err != nil) {
			return n, err
		}
	}
}

func (fs *fileSystem) Write(interrupted cancel, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	ino, writeBack := core.Ino(in.NodeId), in.WriteFlags&fuse.WRITE_CACHE != 0
	h := fs.handles.get(in.Fh)
	w, err := fs.client.Write(ctx, ino, data, in.Offset, core.WriteOptions{
		// The kernel's idea of where the file ends may be stale.
		Append:    in.Flags&syscall.O_APPEND != 0 && !writeBack,
		WriteBack: writeBack, DropSetID: in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0, Caller: caller(&in.InHeader),
		OpenedProtected: h != nil && h.protected,
	})
	if err == nil && !writeBack && h != nil {
		fs.kernel.wrote(ino, h.state, w)
	}
	if err == nil && in.Flags&syscall.O_DSYNC != 0 {
		err = fs.client.Sync(ctx)
	}
	return uint32(w.N), fs.status(&in.InHeader, err)
}

func (fs *fileSystem) Fsync(interrupted cancel, in *fuse.FsyncIn) fuse.Status {
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	return fs.status(&in.InHeader, fs.client.Sync(ctx))
}

func (fs *fileSystem) Fallocate(interrupted cancel, in *fuse.FallocateIn) fuse.Status {
	if in.Mode&^(unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0 {
		return fuse.Status(syscall.EOPNOTSUPP)
	}
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	err := fs.client.Allocate(ctx, core.Ino(in.NodeId), core.Allocation{
		Offset: in.Offset, Length: in.Length,
		Zero:     in.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0,
		NoBlocks: in.Mode&unix.FALLOC_FL_PUNCH_HOLE != 0,
		KeepSize: in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0,
	})
	if err == nil {
		err = fs.syncFor(ctx, in.Fh)
	}
	return fs.status(&in.InHeader, err)
}

// syncFor makes a change durable if its handle was opened for that.
func (fs *fileSystem) syncFor(ctx context.Context, handle uint64) error {
	if h := fs.handles.get(handle); h == nil || !h.synchronous {
		return nil
	}
	return fs.client.Sync(ctx)
}

func (fs *fileSystem) Lseek(_ cancel, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	// What a program has stored in a mapping of a hole is data, though only the kernel knows of it.
	if h := fs.handles.get(in.Fh); h != nil {
		fs.kernel.writeBack(h.file.Ino(), h.state)
	}
	var err error
	switch in.Whence {
	case unix.SEEK_DATA:
		out.Offset, err = fs.client.SeekData(fs.ctx, core.Ino(in.NodeId), in.Offset)
	case unix.SEEK_HOLE:
		out.Offset, err = fs.client.SeekHole(fs.ctx, core.Ino(in.NodeId), in.Offset)
	default:
		err = syscall.EINVAL
	}
	return fs.status(&in.InHeader, err)
}

// maxCopy bounds one request to copy, during which the kernel holds the target's lock.
const maxCopy = 64 << 20

func (fs *fileSystem) CopyFileRange(interrupted cancel, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	length, target := min(in.Len, maxCopy), core.Ino(in.NodeIdOut)
	buf := make([]byte, min(length, core.MaxIO))
	var copied uint64
	var err error
	for n := 1; copied < length && n > 0 && err == nil; {
		part := buf[:min(uint64(len(buf)), length-copied)]
		if n, _, err = fs.client.Read(ctx, core.Ino(in.NodeId), part, in.OffIn+copied, core.ReadOptions{}); n > 0 {
			var w core.Written
			w, err = fs.client.Write(ctx, target, part[:n], in.OffOut+copied, core.WriteOptions{})
			copied += uint64(w.N)
		}
	}
	if copied > 0 {
		err = fs.syncFor(ctx, in.FhOut) // the next call meets the copy's own error, if there was one
	}
	return uint32(copied), fs.status(&in.InHeader, err)
}
