package fuse

import (
	"context"
	"errors"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
)

func (fsys *fileSystem) Write(interrupted cancel, in *gofuse.WriteIn, data []byte) (uint32, gofuse.Status) {
	ctx := newRequestContext(fsys.ctx, interrupted, &in.InHeader)
	defer ctx.end()
	h := fsys.files.get(in.Fh)
	if h == nil {
		return 0, gofuse.EBADF
	}
	write := fsys.writer.writeDirect
	if in.WriteFlags&gofuse.WRITE_CACHE != 0 {
		write, ctx.unattended = fsys.writer.writeBack, true
	}
	n, err := write(ctx, h, in, data)
	return uint32(n), fsys.status(&in.InHeader, err)
}

func (fsys *fileSystem) Fsync(interrupted cancel, in *gofuse.FsyncIn) gofuse.Status {
	ctx := newRequestContext(fsys.ctx, interrupted, &in.InHeader)
	defer ctx.end()
	h := fsys.files.get(in.Fh)
	if h == nil {
		return gofuse.EBADF
	}
	return fsys.status(&in.InHeader, h.file.Sync(ctx))
}

func (fsys *fileSystem) FsyncDir(interrupted cancel, in *gofuse.FsyncIn) gofuse.Status {
	ctx := newRequestContext(fsys.ctx, interrupted, &in.InHeader)
	defer ctx.end()
	if in.Fh == 0 { // it stands for syncfs
		return fsys.status(&in.InHeader, fsys.syncAll(ctx))
	}
	return fsys.status(&in.InHeader, fsys.commits.Sync(ctx))
}

// syncAll serves sync and syncfs. The kernel only starts the write-back of mappings for them, and does not wait for it.
func (fsys *fileSystem) syncAll(ctx context.Context) error {
	if err := fsys.cache.Mappings.WriteBackAll(ctx); err != nil {
		return err
	}
	return fsys.sessions.files.Sync(ctx)
}

func (fsys *fileSystem) Fallocate(interrupted cancel, in *gofuse.FallocateIn) gofuse.Status {
	if in.Mode&^(unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0 {
		return gofuse.Status(syscall.EOPNOTSUPP)
	}
	ctx := newRequestContext(fsys.ctx, interrupted, &in.InHeader)
	defer ctx.end()
	h := fsys.files.get(in.Fh)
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
	allocate := func() { err = fsys.sessions.caller(&in.InHeader).Allocate(ctx, h.file.Ino(), a) }
	if a.Zero {
		fsys.cache.Pages.Bypass(h.file.Ino(), h.state, kernelcache.PagesOf(a.Offset, a.Length), allocate)
	} else {
		allocate()
	}
	if err == nil {
		err = fsys.writer.syncFor(ctx, h)
	}
	if err == nil && !a.KeepSize {
		fsys.writer.extended(ctx, &in.InHeader, h.file.Ino(), a.Offset+a.Length)
	}
	return fsys.status(&in.InHeader, err)
}

func (fsys *fileSystem) CopyFileRange(interrupted cancel, in *gofuse.CopyFileRangeIn) (uint32, gofuse.Status) {
	ctx := newRequestContext(fsys.ctx, interrupted, &in.InHeader)
	defer ctx.end()
	target := fsys.files.get(in.FhOut)
	if target == nil {
		return 0, gofuse.EBADF
	}
	if fsys.cache.Mappings.MayBeDirty(target.state) {
		// After a copy the kernel discards the pages at its ends, with any stores. This has it read and write instead.
		return 0, gofuse.Status(syscall.EOPNOTSUPP)
	}
	copied, err := fsys.writer.copyRange(ctx, in)
	if copied == 0 && errors.Is(err, filedata.ErrOffline) {
		// The kernel holds the target's lock during this request, but not during the reads that it makes instead.
		return 0, gofuse.Status(syscall.EOPNOTSUPP)
	}
	if copied == 0 {
		return 0, fsys.status(&in.InHeader, err)
	}
	// The next call meets the copy's own error, if there was one.
	if err := fsys.writer.syncFor(ctx, target); err != nil {
		return 0, fsys.status(&in.InHeader, err)
	}
	fsys.writer.extended(ctx, &in.InHeader, target.file.Ino(), in.OffOut+copied)
	return uint32(copied), gofuse.OK
}
