package fuse

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (fsys *fileSystem) Write(interrupted cancel, in *gofuse.WriteIn, data []byte) (uint32, gofuse.Status) {
	ctx := fsys.killable(interrupted, &in.InHeader)
	defer ctx.end()
	h := fsys.handles.get(in.Fh)
	if h == nil {
		return 0, gofuse.EBADF
	}
	write := fsys.writeDirect
	if in.WriteFlags&gofuse.WRITE_CACHE != 0 {
		write = fsys.writeBack
	}
	n, err := write(ctx, h, in, data)
	return uint32(n), fsys.status(&in.InHeader, err)
}

func (fsys *fileSystem) writeDirect(ctx context.Context, h *handle, in *gofuse.WriteIn, data []byte) (int, error) {
	ino, pages := h.file.Ino(), pagesOf(in.Offset, uint64(len(data)))
	opts := fs.WriteOptions{
		// The kernel's idea of where the file ends may be stale.
		Append:    in.Flags&syscall.O_APPEND != 0,
		DropSetID: in.WriteFlags&gofuse.WRITE_KILL_SUIDGID != 0, OpenedProtected: h.protected,
	}
	if opts.Append {
		pages.to = math.MaxInt64
	} else if fsys.kernel.mayHaveHadSize(ino, in.Offset) {
		opts.MeansAppend = proc.Thread(in.Pid).IsAppending
	}
	var w fs.Written
	var err error
	fsys.kernel.bypassPages(ino, h.state, pages, func() { w, err = fsys.session(&in.InHeader).Write(ctx, ino, data, in.Offset, opts) })
	if err != nil {
		// After an asynchronous write has failed, the kernel truncates the file to the size that it has.
		if fsys.refresh(ctx, ino) {
			fsys.kernel.raise(ctx, ino)
		}
		return 0, err
	}
	if w.Offset != in.Offset {
		// Another node had changed the size, so this may have gone to pages that were not kept out.
		fsys.kernel.bypassPages(ino, h.state, pagesOf(w.Offset, uint64(w.N)), func() {})
	}
	if w.ModeChanged {
		fsys.kernel.notifyAttrs(ino)
	}
	fsys.kernel.learnSize(ino, w)
	end := in.Offset + uint64(w.N)
	fsys.kernel.raiseAhead(ctx, ino, in.Offset, end)
	if in.Flags&syscall.O_DSYNC != 0 {
		if err := fsys.client.Node.Commits.Sync(ctx); err != nil {
			return 0, err
		}
	}
	fsys.kernel.tellEnd(&in.InHeader, ino, end, raisesSize)
	return w.N, nil
}

// writeBack saves pages that a mapping has dirtied. Giving up the file's lock may be waiting for it.
func (fsys *fileSystem) writeBack(ctx context.Context, h *handle, in *gofuse.WriteIn, data []byte) (int, error) {
	ino := h.file.Ino()
	w, err := fsys.session(&in.InHeader).Write(ctx, ino, data, in.Offset, fs.WriteOptions{
		WriteBack: true, Reservation: fsys.reservationOf(h.state), OpenedProtected: h.protected,
	})
	if err != nil && fsys.client.Err() == nil {
		fsys.log.Error("could not save what a program stored through a mapping",
			slog.Uint64("inode", uint64(ino)), slog.Uint64("offset", in.Offset), slog.String("error", err.Error()))
		// The kernel takes the pages for clean, and would go on showing bytes that the file does not have.
		go fsys.kernel.dropPages(ino, h.state, pagesOf(in.Offset, uint64(len(data))))
	}
	return w.N, err
}

// refresh reads a file's attributes for the books, and reports whether it could.
func (fsys *fileSystem) refresh(ctx context.Context, ino format.Ino) bool {
	a, err := fsys.ownSession().Stat(ctx, ino)
	if err == nil {
		fsys.kernel.learn(&a)
	}
	return err == nil
}

// extended comes before the reply to a change other than a write, after which the kernel raises its size to end.
func (fsys *fileSystem) extended(ctx context.Context, h *gofuse.InHeader, ino format.Ino, end uint64) {
	// The kernel also zeroes its pages from its own size up to end, so that must not be too low.
	if fsys.refresh(fsys.ctx, ino) {
		fsys.kernel.raiseAhead(ctx, ino, end, end)
	}
	fsys.kernel.tellEnd(h, ino, end, setsSize)
}

func (fsys *fileSystem) Fsync(interrupted cancel, in *gofuse.FsyncIn) gofuse.Status {
	ctx := fsys.killable(interrupted, &in.InHeader)
	defer ctx.end()
	return fsys.status(&in.InHeader, fsys.client.Node.Commits.Sync(ctx))
}

func (fsys *fileSystem) Fallocate(interrupted cancel, in *gofuse.FallocateIn) gofuse.Status {
	if in.Mode&^(unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0 {
		return gofuse.Status(syscall.EOPNOTSUPP)
	}
	ctx := fsys.killable(interrupted, &in.InHeader)
	defer ctx.end()
	h := fsys.handles.get(in.Fh)
	if h == nil {
		return gofuse.EBADF
	}
	a := fs.Allocation{
		Offset: in.Offset, Length: in.Length,
		Zero:     in.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0,
		NoBlocks: in.Mode&unix.FALLOC_FL_PUNCH_HOLE != 0,
		KeepSize: in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0,
	}
	var err error
	allocate := func() { err = fsys.session(&in.InHeader).Allocate(ctx, h.file.Ino(), a) }
	if a.Zero {
		fsys.kernel.bypassPages(h.file.Ino(), h.state, pagesOf(a.Offset, a.Length), allocate)
	} else {
		allocate()
	}
	if err == nil {
		err = fsys.syncFor(ctx, h)
	}
	if err == nil && !a.KeepSize {
		fsys.extended(ctx, &in.InHeader, h.file.Ino(), a.Offset+a.Length)
	}
	return fsys.status(&in.InHeader, err)
}

// syncFor makes a change durable if its handle was opened for that.
func (fsys *fileSystem) syncFor(ctx context.Context, h *handle) error {
	if !h.synchronous {
		return nil
	}
	return fsys.client.Node.Commits.Sync(ctx)
}

// maxCopy bounds one request to copy, during which the kernel holds the target's lock.
const maxCopy = 64 << 20

func (fsys *fileSystem) CopyFileRange(interrupted cancel, in *gofuse.CopyFileRangeIn) (uint32, gofuse.Status) {
	ctx := fsys.killable(interrupted, &in.InHeader)
	defer ctx.end()
	target := fsys.handles.get(in.FhOut)
	if target == nil {
		return 0, gofuse.EBADF
	}
	if fsys.kernel.mayBeDirty(target.state) {
		// After a copy the kernel discards the pages at its ends, with any stores. This has it read and write instead.
		return 0, gofuse.Status(syscall.EOPNOTSUPP)
	}
	copied, err := fsys.copyRange(ctx, in)
	if copied == 0 && errors.Is(err, filedata.ErrOffline) {
		// The kernel holds the target's lock during this request, but not during the reads that it makes instead.
		return 0, gofuse.Status(syscall.EOPNOTSUPP)
	}
	if copied == 0 {
		return 0, fsys.status(&in.InHeader, err)
	}
	// The next call meets the copy's own error, if there was one.
	if err := fsys.syncFor(ctx, target); err != nil {
		return 0, fsys.status(&in.InHeader, err)
	}
	fsys.extended(ctx, &in.InHeader, target.file.Ino(), in.OffOut+copied)
	return uint32(copied), gofuse.OK
}

func (fsys *fileSystem) copyRange(ctx context.Context, in *gofuse.CopyFileRangeIn) (copied uint64, err error) {
	length := min(in.Len, maxCopy)
	buf := make([]byte, min(length, inode.MaxIO))
	for copied < length {
		part := buf[:min(uint64(len(buf)), length-copied)]
		n, _, err := fsys.session(&in.InHeader).Read(ctx, format.Ino(in.NodeId), part, in.OffIn+copied, filedata.ReadOptions{NoRecall: true})
		if n == 0 {
			return copied, err
		}
		w, err := fsys.session(&in.InHeader).Write(ctx, format.Ino(in.NodeIdOut), part[:n], in.OffOut+copied, fs.WriteOptions{})
		if err != nil {
			return copied, err
		}
		copied += uint64(w.N)
	}
	return copied, nil
}
