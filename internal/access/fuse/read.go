package fuse

import (
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (fsys *fileSystem) Read(interrupted cancel, in *gofuse.ReadIn, buf []byte) (gofuse.ReadResult, gofuse.Status) {
	ctx := newRequestContext(fsys.ctx, interrupted, &in.InHeader)
	defer ctx.end()
	var n int
	var err error
	if in.ReadFlags&gofuse.READ_LOCKOWNER != 0 { // only direct reads name their owner
		n, _, err = fsys.sessions.caller(&in.InHeader).Read(ctx, format.Ino(in.NodeId), buf[:in.Size], in.Offset, filedata.ReadOptions{})
		if err == nil {
			err = fsys.cache.Mappings.SaveDirectRead(ctx, in, buf[:n])
		}
	} else if h := fsys.files.get(in.Fh); h != nil {
		opts := filedata.ReadOptions{Storable: isReadWrite(h.flags), OpenedProtected: h.protected}
		n, err = fsys.cache.Fill(ctx, fsys.sessions.caller(&in.InHeader), in, h.state, opts, buf[:in.Size])
	} else {
		err = syscall.EBADF
	}
	if err != nil {
		// Given any result, go-fuse sends that and drops the error: the reader would see the end of the file.
		return nil, fsys.status(&in.InHeader, err)
	}
	return gofuse.ReadResultData(buf[:n]), gofuse.OK
}

func (fsys *fileSystem) Lseek(_ cancel, in *gofuse.LseekIn, out *gofuse.LseekOut) gofuse.Status {
	// What a program has stored in a mapping of a hole is data, though only the kernel knows of it.
	if h := fsys.files.get(in.Fh); h != nil && fsys.cache.Mappings.MayBeDirty(h.state) {
		fsys.cache.Pages.Drop(h.file.Ino(), h.state, kernelcache.WholeFile)
	}
	var err error
	switch in.Whence {
	case unix.SEEK_DATA:
		out.Offset, err = fsys.sessions.caller(&in.InHeader).SeekData(fsys.ctx, format.Ino(in.NodeId), in.Offset)
	case unix.SEEK_HOLE:
		out.Offset, err = fsys.sessions.caller(&in.InHeader).SeekHole(fsys.ctx, format.Ino(in.NodeId), in.Offset)
	default:
		err = syscall.EINVAL
	}
	return fsys.status(&in.InHeader, err)
}
