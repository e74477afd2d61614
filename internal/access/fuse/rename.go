package fuse

import (
	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/core"
)

var renameModes = map[uint32]core.RenameMode{
	0: core.RenameReplace, unix.RENAME_NOREPLACE: core.RenameNoReplace, unix.RENAME_EXCHANGE: core.RenameExchange,
	unix.RENAME_WHITEOUT: core.RenameWhiteout, unix.RENAME_WHITEOUT | unix.RENAME_NOREPLACE: core.RenameWhiteout | core.RenameNoReplace,
}

func (fs *fileSystem) Rename(_ cancel, in *gofuse.RenameIn, oldName, newName string) gofuse.Status {
	mode, ok := renameModes[in.Flags]
	if !ok {
		return gofuse.EINVAL
	}
	from, to := place(&in.InHeader, oldName), core.Place{Dir: core.Ino(in.Newdir), Name: newName}
	return fs.dirStatus(&in.InHeader, fs.kernel.rename(from, to, mode == core.RenameExchange, func() error {
		return fs.client.Rename(fs.ctx, caller(&in.InHeader), from, to, mode)
	}))
}
