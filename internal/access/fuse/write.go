package fuse

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/core"
)

func (fs *fileSystem) Write(interrupted cancel, in *gofuse.WriteIn, data []byte) (uint32, gofuse.Status) {
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	h := fs.handles.get(in.Fh)
	if h == nil {
		return 0, gofuse.EBADF
	}
	write := fs.writeDirect
	if in.WriteFlags&gofuse.WRITE_CACHE != 0 {
		write = fs.writeBack
	}
	n, err := write(ctx, h, in, data)
	return uint32(n), fs.status(&in.InHeader, err)
}

func (fs *fileSystem) writeDirect(ctx context.Context, h *handle, in *gofuse.WriteIn, data []byte) (int, error) {
	ino, pages := h.file.Ino(), pagesOf(in.Offset, uint64(len(data)))
	opts := core.WriteOptions{
		// The kernel's idea of where the file ends may be stale.
		Append:    in.Flags&syscall.O_APPEND != 0,
		DropSetID: in.WriteFlags&gofuse.WRITE_KILL_SUIDGID != 0, Caller: caller(&in.InHeader), OpenedProtected: h.protected,
	}
	if opts.Append {
		pages.to = math.MaxInt64
	} else if fs.kernel.mayHaveHadSize(ino, in.Offset) {
		opts.MeansAppend = thread(in.Pid).isAppending
	}
	var w core.Written
	var err error
	fs.kernel.bypassPages(ino, h.state, pages, func() { w, err = fs.client.Write(ctx, ino, data, in.Offset, opts) })
	if err != nil {
		// After an asynchronous write has failed, the kernel truncates the file to the size that it has.
		if fs.refresh(ctx, ino) {
			fs.kernel.raise(ctx, ino)
		}
		return 0, err
	}
	if w.Offset != in.Offset {
		// Another node had changed the size, so this may have gone to pages that were not kept out.
		fs.kernel.bypassPages(ino, h.state, pagesOf(w.Offset, uint64(w.N)), func() {})
	}
	if w.ModeChanged {
		fs.kernel.notifyAttrs(ino)
	}
	fs.kernel.learnSize(ino, w)
	end := in.Offset + uint64(w.N)
	fs.kernel.raiseAhead(ctx, ino, in.Offset, end)
	if in.Flags&syscall.O_DSYNC != 0 {
		if err := fs.client.Sync(ctx); err != nil {
			return 0, err
		}
	}
	fs.kernel.tellEnd(&in.InHeader, ino, end, raisesSize)
	return w.N, nil
}

// writeBack saves pages that a mapping has dirtied. Giving up the file's lock may be waiting for it.
func (fs *fileSystem) writeBack(ctx context.Context, h *handle, in *gofuse.WriteIn, data []byte) (int, error) {
	ino := h.file.Ino()
	w, err := fs.client.Write(ctx, ino, data, in.Offset, core.WriteOptions{
		WriteBack: true, Reservation: fs.reservationOf(h.state), OpenedProtected: h.protected,
	})
	if err != nil && fs.client.Err() == nil {
		fs.log.Error("could not save what a program stored through a mapping",
			slog.Uint64("inode", uint64(ino)), slog.Uint64("offset", in.Offset), slog.String("error", err.Error()))
		// The kernel takes the pages for clean, and would go on showing bytes that the file does not have.
		go fs.kernel.dropPages(ino, h.state, pagesOf(in.Offset, uint64(len(data))))
	}
	return w.N, err
}

// refresh reads a file's attributes for the books, and reports whether it could.
func (fs *fileSystem) refresh(ctx context.Context, ino core.Ino) bool {
	a, err := fs.client.Stat(ctx, ino)
	if err == nil {
		fs.kernel.learn(&a)
	}
	return err == nil
}

// extended comes before the reply to a change other than a write, after which the kernel raises its size to end.
func (fs *fileSystem) extended(ctx context.Context, h *gofuse.InHeader, ino core.Ino, end uint64) {
	// The kernel also zeroes its pages from its own size up to end, so that must not be too low.
	if fs.refresh(fs.ctx, ino) {
		fs.kernel.raiseAhead(ctx, ino, end, end)
	}
	fs.kernel.tellEnd(h, ino, end, setsSize)
}

func (fs *fileSystem) Fsync(interrupted cancel, in *gofuse.FsyncIn) gofuse.Status {
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	return fs.status(&in.InHeader, fs.client.Sync(ctx))
}

func (fs *fileSystem) Fallocate(interrupted cancel, in *gofuse.FallocateIn) gofuse.Status {
	if in.Mode&^(unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0 {
		return gofuse.Status(syscall.EOPNOTSUPP)
	}
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	h := fs.handles.get(in.Fh)
	if h == nil {
		return gofuse.EBADF
	}
	a := core.Allocation{
		Offset: in.Offset, Length: in.Length,
		Zero:     in.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0,
		NoBlocks: in.Mode&unix.FALLOC_FL_PUNCH_HOLE != 0,
		KeepSize: in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0,
	}
	var err error
	allocate := func() { err = fs.client.Allocate(ctx, h.file.Ino(), a) }
	if a.Zero {
		fs.kernel.bypassPages(h.file.Ino(), h.state, pagesOf(a.Offset, a.Length), allocate)
	} else {
		allocate()
	}
	if err == nil {
		err = fs.syncFor(ctx, h)
	}
	if err == nil && !a.KeepSize {
		fs.extended(ctx, &in.InHeader, h.file.Ino(), a.Offset+a.Length)
	}
	return fs.status(&in.InHeader, err)
}

// syncFor makes a change durable if its handle was opened for that.
func (fs *fileSystem) syncFor(ctx context.Context, h *handle) error {
	if !h.synchronous {
		return nil
	}
	return fs.client.Sync(ctx)
}

// maxCopy bounds one request to copy, during which the kernel holds the target's lock.
const maxCopy = 64 << 20

func (fs *fileSystem) CopyFileRange(interrupted cancel, in *gofuse.CopyFileRangeIn) (uint32, gofuse.Status) {
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	target := fs.handles.get(in.FhOut)
	if target == nil {
		return 0, gofuse.EBADF
	}
	if fs.kernel.mayBeDirty(target.state) {
		// After a copy the kernel discards the pages at its ends, with any stores. This has it read and write instead.
		return 0, gofuse.Status(syscall.EOPNOTSUPP)
	}
	copied, err := fs.copyRange(ctx, in)
	if copied == 0 && errors.Is(err, core.ErrOffline) {
		// The kernel holds the target's lock during this request, but not during the reads that it makes instead.
		return 0, gofuse.Status(syscall.EOPNOTSUPP)
	}
	if copied == 0 {
		return 0, fs.status(&in.InHeader, err)
	}
	// The next call meets the copy's own error, if there was one.
	if err := fs.syncFor(ctx, target); err != nil {
		return 0, fs.status(&in.InHeader, err)
	}
	fs.extended(ctx, &in.InHeader, target.file.Ino(), in.OffOut+copied)
	return uint32(copied), gofuse.OK
}

func (fs *fileSystem) copyRange(ctx context.Context, in *gofuse.CopyFileRangeIn) (copied uint64, err error) {
	length := min(in.Len, maxCopy)
	buf := make([]byte, min(length, core.MaxIO))
	for copied < length {
		part := buf[:min(uint64(len(buf)), length-copied)]
		n, _, err := fs.client.Read(ctx, core.Ino(in.NodeId), part, in.OffIn+copied, core.ReadOptions{NoRecall: true})
		if n == 0 {
			return copied, err
		}
		w, err := fs.client.Write(ctx, core.Ino(in.NodeIdOut), part[:n], in.OffOut+copied, core.WriteOptions{})
		if err != nil {
			return copied, err
		}
		copied += uint64(w.N)
	}
	return copied, nil
}
