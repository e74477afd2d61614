package fuse

import (
	"context"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (fsys *fileSystem) Read(interrupted cancel, in *gofuse.ReadIn, buf []byte) (gofuse.ReadResult, gofuse.Status) {
	ctx := fsys.killable(interrupted, &in.InHeader)
	defer ctx.end()
	var n int
	var err error
	if in.ReadFlags&gofuse.READ_LOCKOWNER != 0 { // only direct reads name their owner
		n, _, err = fsys.session(&in.InHeader).Read(ctx, format.Ino(in.NodeId), buf[:in.Size], in.Offset, filedata.ReadOptions{})
		if err == nil {
			err = fsys.saveToMappings(ctx, in, buf[:n])
		}
	} else {
		n, err = fsys.fill(ctx, in, buf[:in.Size])
	}
	if err != nil {
		// Given any result, go-fuse sends that and drops the error: the reader would see the end of the file.
		return nil, fsys.status(&in.InHeader, err)
	}
	return gofuse.ReadResultData(buf[:n]), gofuse.OK
}

// fill reads for the page cache. Pages that a shared mapping could dirty are read under
// the write lock, so that only one node has them, and with room set aside to write them back.
func (fsys *fileSystem) fill(ctx context.Context, in *gofuse.ReadIn, buf []byte) (int, error) {
	h := fsys.handles.get(in.Fh)
	if h == nil {
		return 0, syscall.EBADF
	}
	k, ino, r := fsys.kernel, h.file.Ino(), &pageRead{span: pagesOf(in.Offset, uint64(in.Size))}
	var a inode.Attr
	opts := filedata.ReadOptions{Storable: isReadWrite(h.flags), OpenedProtected: h.protected, Done: func(read inode.Attr) {
		a = read
		k.hasData(r, &a)
	}}
	k.unapplied.reading(&in.InHeader)
	opts.Exclusive = k.beginFill(h.state, r, proc.Thread(in.Pid))
	if opts.Exclusive {
		opts.Reservation = fsys.reservationOf(h.state)
	}
	for {
		n, err := 0, k.awaitChanges(ctx, h.state, r)
		if err == nil {
			n, _, err = fsys.session(&in.InHeader).Read(ctx, ino, buf, in.Offset, opts)
		}
		if err == nil {
			k.fitSize(ctx, &a, in.Offset+uint64(len(buf)))
		}
		if k.endFill(h.state, r, &a, opts.Exclusive, err != nil) {
			k.limitReservation(ino, h.state, opts.Reservation)
			return n, err
		}
	}
}

func (fsys *fileSystem) Lseek(_ cancel, in *gofuse.LseekIn, out *gofuse.LseekOut) gofuse.Status {
	// What a program has stored in a mapping of a hole is data, though only the kernel knows of it.
	if h := fsys.handles.get(in.Fh); h != nil && fsys.kernel.mayBeDirty(h.state) {
		fsys.kernel.dropPages(h.file.Ino(), h.state, wholeFile)
	}
	var err error
	switch in.Whence {
	case unix.SEEK_DATA:
		out.Offset, err = fsys.session(&in.InHeader).SeekData(fsys.ctx, format.Ino(in.NodeId), in.Offset)
	case unix.SEEK_HOLE:
		out.Offset, err = fsys.session(&in.InHeader).SeekHole(fsys.ctx, format.Ino(in.NodeId), in.Offset)
	default:
		err = syscall.EINVAL
	}
	return fsys.status(&in.InHeader, err)
}
