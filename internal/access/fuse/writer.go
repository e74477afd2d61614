package fuse

import (
	"context"
	"log/slog"
	"math"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A writer changes the contents of open files, and keeps the kernel's pages and size in step.
type writer struct {
	// ctx ends when the mount stops, and nodeCtx when the node does.
	ctx, nodeCtx context.Context
	log          *slog.Logger
	sessions     sessions
	cache        *kernelcache.Cache
}

// writeDirect serves a program's write, which goes past the page cache.
func (wr *writer) writeDirect(ctx context.Context, h *handle, in *gofuse.WriteIn, data []byte) (int, error) {
	ino, pages := h.file.Ino(), kernelcache.PagesOf(in.Offset, uint64(len(data)))
	opts := fs.WriteOptions{
		// The kernel's idea of where the file ends may be stale.
		Append:    in.Flags&syscall.O_APPEND != 0,
		DropSetID: in.WriteFlags&gofuse.WRITE_KILL_SUIDGID != 0, OpenedProtected: h.protected, Writer: in.Fh,
	}
	if opts.Append {
		pages.To = math.MaxInt64
	} else if wr.cache.Corrector.MayHaveHadSize(ino, in.Offset) {
		opts.MeansAppend = proc.Thread(in.Pid).IsAppending
	}
	var w fs.Written
	var err error
	wr.cache.Pages.Bypass(ino, h.state, pages, func() { w, err = wr.sessions.caller(&in.InHeader).Write(ctx, ino, data, in.Offset, opts) })
	if err != nil {
		// After an asynchronous write has failed, the kernel truncates the file to the size that it has.
		if wr.cache.Corrector.Refresh(ctx, ino) {
			wr.cache.Corrector.Raise(ctx, ino)
		}
		return 0, err
	}
	if w.Offset != in.Offset {
		// Another node had changed the size, so this may have gone to pages that were not kept out.
		wr.cache.Pages.Bypass(ino, h.state, kernelcache.PagesOf(w.Offset, uint64(w.N)), func() {})
	}
	if w.ModeChanged {
		wr.cache.Kernel.InvalidateAttrs(ino)
	}
	wr.cache.Inodes.ObserveWrite(ino, w)
	end := in.Offset + uint64(w.N)
	wr.cache.Corrector.RaiseAhead(ctx, ino, in.Offset, end)
	if in.Flags&syscall.O_DSYNC != 0 {
		if err := h.file.Sync(ctx); err != nil {
			return 0, err
		}
	}
	wr.cache.Corrector.BeforeExtendReply(&in.InHeader, ino, end, kernelcache.RaisesSize)
	return w.N, nil
}

// writeBack saves pages that a mapping has dirtied. Giving up the file's lock may be waiting for it.
func (wr *writer) writeBack(ctx context.Context, h *handle, in *gofuse.WriteIn, data []byte) (int, error) {
	ino := h.file.Ino()
	w, err := wr.sessions.caller(&in.InHeader).Write(ctx, ino, data, in.Offset, fs.WriteOptions{
		WriteBack: true, Reservation: wr.cache.Mappings.ReservationOf(h.state), OpenedProtected: h.protected,
	})
	if err != nil && wr.nodeCtx.Err() == nil {
		wr.log.Error("could not save what a program stored through a mapping",
			slog.Uint64("inode", uint64(ino)), slog.Uint64("offset", in.Offset), slog.String("error", err.Error()))
		// The kernel takes the pages for clean, and would go on showing bytes that the file does not have.
		go wr.cache.Pages.Drop(ino, h.state, kernelcache.PagesOf(in.Offset, uint64(len(data))))
	}
	return w.N, err
}

// extended comes before the reply to a change other than a write, after which the kernel raises its size to end.
func (wr *writer) extended(ctx context.Context, h *gofuse.InHeader, ino format.Ino, end uint64) {
	// The kernel also zeroes its pages from its own size up to end, so that must not be too low.
	if wr.cache.Corrector.Refresh(wr.ctx, ino) {
		wr.cache.Corrector.RaiseAhead(ctx, ino, end, end)
	}
	wr.cache.Corrector.BeforeExtendReply(h, ino, end, kernelcache.SetsSize)
}

// syncFor makes a change durable if its handle was opened for that.
func (wr *writer) syncFor(ctx context.Context, h *handle) error {
	if !h.synchronous {
		return nil
	}
	return h.file.Sync(ctx)
}

// maxCopy bounds one request to copy, during which the kernel holds the target's lock.
const maxCopy = 64 << 20

func (wr *writer) copyRange(ctx context.Context, in *gofuse.CopyFileRangeIn) (copied uint64, err error) {
	length := min(in.Len, maxCopy)
	buf := make([]byte, min(length, inode.MaxIO))
	for copied < length {
		part := buf[:min(uint64(len(buf)), length-copied)]
		n, _, err := wr.sessions.caller(&in.InHeader).Read(ctx, format.Ino(in.NodeId), part, in.OffIn+copied, filedata.ReadOptions{NoRecall: true})
		if n == 0 {
			return copied, err
		}
		w, err := wr.sessions.caller(&in.InHeader).Write(ctx, format.Ino(in.NodeIdOut), part[:n], in.OffOut+copied, fs.WriteOptions{})
		if err != nil {
			return copied, err
		}
		copied += uint64(w.N)
	}
	return copied, nil
}
