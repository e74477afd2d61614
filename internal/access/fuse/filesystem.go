package fuse

import (
	"context"
	"errors"
	"log/slog"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/core"
)

// fileSystem answers the kernel's requests.
type fileSystem struct {
	gofuse.RawFileSystem
	ctx      context.Context
	client   *core.Client
	log      *slog.Logger
	kernel   *kernel
	handles  handles
	listings listings
	retries  retries
}

func (fs *fileSystem) String() string { return "scout" }

// handler returns what decoded requests go to. They must have been through maskRoot.
func (fs *fileSystem) handler() gofuse.RawFileSystem { return unmasked{withStandIns{fs}} }

// connect comes between the handshake and the first request.
func (fs *fileSystem) connect(conn *fusedev.Conn) {
	fs.kernel.connect(fs.ctx, conn, fs.log)
	fs.client.SetKernel(fs)
}

// status turns an error into an errno. Any that is not an expected one is EIO, and is logged.
func (fs *fileSystem) status(h *gofuse.InHeader, err error) gofuse.Status {
	if err == nil {
		return gofuse.OK
	}
	// An errno that is wrapped is most often a device's, and means something else here.
	errno, expected := err.(syscall.Errno) //nolint:errorlint // as above
	for _, e := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.ESTALE} {
		if errors.Is(err, e) {
			errno, expected = e, true
		}
	}
	switch {
	case fs.client.Err() != nil || fs.ctx.Err() != nil:
	case expected:
		if errno == syscall.ESTALE {
			fs.retries.expect(h.Pid)
		}
		if errno == syscall.ENOSPC {
			fs.log.Warn("a request found no space; see scoutctl status", slog.Uint64("inode", h.NodeId))
		}
		return gofuse.Status(errno)
	default:
		fs.log.Error("request failed", slog.Uint64("inode", h.NodeId), slog.String("error", err.Error()))
	}
	return gofuse.EIO
}

// dirStatus is status for a request on a name. A directory that has gone holds none.
func (fs *fileSystem) dirStatus(h *gofuse.InHeader, err error) gofuse.Status {
	if errors.Is(err, syscall.ESTALE) {
		return gofuse.ENOENT
	}
	return fs.status(h, err)
}
