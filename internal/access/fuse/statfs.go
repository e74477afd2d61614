package fuse

import (
	"errors"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/core"
)

// bytesPerInode turns metadata space into the counts that df -i shows. They are estimates.
const bytesPerInode = 256

func (fs *fileSystem) StatFs(interrupted cancel, h *gofuse.InHeader, out *gofuse.StatfsOut) gofuse.Status {
	ctx := fs.killable(interrupted, h)
	defer ctx.end()
	u, err := fs.client.Usage(ctx)
	if err != nil {
		return fs.status(h, err)
	}
	reserve, err := fs.client.StagingReserve(ctx)
	// Like the blocks that ext4 keeps for root, the staging reserve is free but not available.
	available := u.Data.Free - min(u.Data.Free, reserve)
	*out = gofuse.StatfsOut{
		Bsize: core.BlockSize, Frsize: core.BlockSize, NameLen: 255,
		Blocks: u.Data.Total / core.BlockSize, Bfree: u.Data.Free / core.BlockSize, Bavail: available / core.BlockSize,
		Files: u.Meta.Total / bytesPerInode, Ffree: u.Meta.Free / bytesPerInode,
	}
	if err != nil {
		return fs.status(h, err)
	}
	q, limited, err := fs.client.NamespaceQuota(ctx, core.Ino(h.NodeId))
	if limited {
		showQuota(out, q)
	} else if errors.Is(err, syscall.ESTALE) {
		err = nil // a deleted directory is still in the volume
	}
	return fs.status(h, err)
}

// showQuota has df report a namespace's limits in place of the volume's space.
func showQuota(out *gofuse.StatfsOut, q core.Quota) {
	if q.MaxBytes > 0 {
		out.Blocks, out.Bfree = uint64(q.MaxBytes)/core.BlockSize, uint64(max(0, q.MaxBytes-q.Bytes))/core.BlockSize
		out.Bavail = out.Bfree
	}
	if q.MaxFiles > 0 {
		out.Files, out.Ffree = uint64(q.MaxFiles), uint64(max(0, q.MaxFiles-q.Files))
	}
}
