package fuse

import (
	"context"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/core"
)

func (fs *fileSystem) Read(interrupted cancel, in *gofuse.ReadIn, buf []byte) (gofuse.ReadResult, gofuse.Status) {
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	var n int
	var err error
	if in.ReadFlags&gofuse.READ_LOCKOWNER != 0 { // only direct reads name their owner
		n, _, err = fs.client.Read(ctx, core.Ino(in.NodeId), buf[:in.Size], in.Offset, core.ReadOptions{})
		if err == nil {
			err = fs.saveToMappings(ctx, in, buf[:n])
		}
	} else {
		n, err = fs.fill(ctx, in, buf[:in.Size])
	}
	if err != nil {
		// Given any result, go-fuse sends that and drops the error: the reader would see the end of the file.
		return nil, fs.status(&in.InHeader, err)
	}
	return gofuse.ReadResultData(buf[:n]), gofuse.OK
}

// fill reads for the page cache. Pages that a shared mapping could dirty are read under
// the write lock, so that only one node has them, and with room set aside to write them back.
func (fs *fileSystem) fill(ctx context.Context, in *gofuse.ReadIn, buf []byte) (int, error) {
	h := fs.handles.get(in.Fh)
	if h == nil {
		return 0, syscall.EBADF
	}
	k, ino, r := fs.kernel, h.file.Ino(), &pageRead{span: pagesOf(in.Offset, uint64(in.Size))}
	var a core.Attr
	opts := core.ReadOptions{Storable: isReadWrite(h.flags), OpenedProtected: h.protected, Done: func(read core.Attr) {
		a = read
		k.hasData(r, &a)
	}}
	k.unapplied.reading(&in.InHeader)
	opts.Exclusive = k.beginFill(h.state, r, thread(in.Pid))
	if opts.Exclusive {
		opts.Reservation = fs.reservationOf(h.state)
	}
	for {
		n, err := 0, k.awaitChanges(ctx, h.state, r)
		if err == nil {
			n, _, err = fs.client.Read(ctx, ino, buf, in.Offset, opts)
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

func (fs *fileSystem) Lseek(_ cancel, in *gofuse.LseekIn, out *gofuse.LseekOut) gofuse.Status {
	// What a program has stored in a mapping of a hole is data, though only the kernel knows of it.
	if h := fs.handles.get(in.Fh); h != nil && fs.kernel.mayBeDirty(h.state) {
		fs.kernel.dropPages(h.file.Ino(), h.state, wholeFile)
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
