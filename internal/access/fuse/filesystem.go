package fuse

import (
	"context"
	"errors"
	"log/slog"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/node/filelocks"
)

// fileSystem answers the kernel's requests. It has many methods because go-fuse's RawFileSystem
// has one for each kind of request. Each decodes its request, calls the parts, and fills in the
// reply; what lasts from one request to the next belongs to the parts.
type fileSystem struct {
	gofuse.RawFileSystem
	// ctx ends when the mount stops, and nodeCtx when the node does.
	ctx, nodeCtx context.Context
	log          *slog.Logger

	sessions  sessions
	commits   *node.Committer
	fileLocks *filelocks.Table
	cluster   *cluster.View

	cache    *kernelcache.Cache
	files    *openFiles
	writer   *writer
	listings *listings
	retries  *retries
}

func newFileSystem(ctx context.Context, p Parts, cache *kernelcache.Cache, log *slog.Logger) *fileSystem {
	s, nodeCtx := sessions{p.Files}, p.Node.Context()
	files := &openFiles{
		ctx: ctx, nodeCtx: nodeCtx, log: log, sessions: s, cache: cache,
		fileLocks: p.Node.FileLocks, handles: map[uint64]*handle{},
	}
	return &fileSystem{
		RawFileSystem: gofuse.NewDefaultRawFileSystem(), ctx: ctx, nodeCtx: nodeCtx, log: log,
		sessions: s, commits: p.Node.Commits, fileLocks: p.Node.FileLocks, cluster: p.Cluster,
		cache: cache, files: files,
		writer:   &writer{ctx: ctx, nodeCtx: nodeCtx, log: log, sessions: s, cache: cache},
		listings: &listings{ctx: ctx, sessions: s, open: map[uint64]*listing{}},
		retries:  &retries{ctx: ctx, sessions: s, files: files},
	}
}

func (fsys *fileSystem) String() string { return "scout" }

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
	if _, retained := errors.AsType[inode.RetainedError](err); retained {
		errno, expected = syscall.EPERM, true
	}
	switch {
	case fsys.nodeCtx.Err() != nil || fsys.ctx.Err() != nil:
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
