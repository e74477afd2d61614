package fuse

import (
	"context"
	"errors"
	"log/slog"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/member"
)

// fileSystem answers the kernel's requests.
type fileSystem struct {
	gofuse.RawFileSystem
	ctx      context.Context
	client   *member.Member
	log      *slog.Logger
	kernel   *kernel
	handles  handles
	listings listings
	retries  retries
}

func (fsys *fileSystem) String() string { return "scout" }

// handler returns what decoded requests go to. They must have been through maskRoot.
func (fsys *fileSystem) handler() gofuse.RawFileSystem { return unmasked{withStandIns{fsys}} }

// connect comes between the handshake and the first request.
func (fsys *fileSystem) connect(conn *fusedev.Conn) {
	fsys.kernel.connect(fsys.ctx, conn, fsys.log)
	fsys.client.Inodes.SetKernel(fsys)
}

// status turns an error into an errno. Any that is not an expected one is EIO, and is logged.
func (fsys *fileSystem) status(h *gofuse.InHeader, err error) gofuse.Status {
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
	case fsys.client.Err() != nil || fsys.ctx.Err() != nil:
	case expected:
		if errno == syscall.ESTALE {
			fsys.retries.expect(h.Pid)
		}
		if errno == syscall.ENOSPC {
			fsys.log.Warn("a request found no space; see scoutctl status", slog.Uint64("inode", h.NodeId))
		}
		return gofuse.Status(errno)
	default:
		fsys.log.Error("request failed", slog.Uint64("inode", h.NodeId), slog.String("error", err.Error()))
	}
	return gofuse.EIO
}

// dirStatus is status for a request on a name. A directory that has gone holds none.
func (fsys *fileSystem) dirStatus(h *gofuse.InHeader, err error) gofuse.Status {
	if errors.Is(err, syscall.ESTALE) {
		return gofuse.ENOENT
	}
	return fsys.status(h, err)
}
