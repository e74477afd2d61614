package fuse

import (
	"errors"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/volume/format"
)

// bytesPerInode turns metadata space into the counts that df -i shows. They are estimates.
const bytesPerInode = 256

func (fsys *fileSystem) StatFs(interrupted cancel, h *gofuse.InHeader, out *gofuse.StatfsOut) gofuse.Status {
	ctx := newRequestContext(fsys.ctx, interrupted, h)
	defer ctx.end()
	u, err := fsys.cluster.Usage(ctx)
	if err != nil {
		return fsys.status(h, err)
	}
	reserve, err := fsys.cluster.StagingReserve(ctx)
	// Like the blocks that ext4 keeps for root, the staging reserve is free but not available.
	available := u.Data.Free - min(u.Data.Free, reserve)
	*out = gofuse.StatfsOut{
		Bsize: blockdev.BlockSize, Frsize: blockdev.BlockSize, NameLen: 255,
		Blocks: u.Data.Total / blockdev.BlockSize, Bfree: u.Data.Free / blockdev.BlockSize, Bavail: available / blockdev.BlockSize,
		Files: u.Meta.Total / bytesPerInode, Ffree: u.Meta.Free / bytesPerInode,
	}
	if err != nil {
		return fsys.status(h, err)
	}
	q, limited, err := fsys.sessions.caller(h).Query().NamespaceQuota(ctx, format.Ino(h.NodeId))
	if limited {
		showQuota(out, q)
	} else if errors.Is(err, syscall.ESTALE) {
		err = nil // a deleted directory is still in the volume
	}
	return fsys.status(h, err)
}

// showQuota has df report a namespace's limits in place of the volume's space.
func showQuota(out *gofuse.StatfsOut, q query.Quota) {
	if q.MaxBytes > 0 {
		out.Blocks, out.Bfree = uint64(q.MaxBytes)/blockdev.BlockSize, uint64(max(0, q.MaxBytes-q.Bytes))/blockdev.BlockSize
		out.Bavail = out.Bfree
	}
	if q.MaxFiles > 0 {
		out.Files, out.Ffree = uint64(q.MaxFiles), uint64(max(0, q.MaxFiles-q.Files))
	}
}
