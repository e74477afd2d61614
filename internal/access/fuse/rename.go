package fuse

import (
	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

var renameModes = map[uint32]fs.RenameMode{
	0: fs.RenameReplace, unix.RENAME_NOREPLACE: fs.RenameNoReplace, unix.RENAME_EXCHANGE: fs.RenameExchange,
	unix.RENAME_WHITEOUT: fs.RenameWhiteout, unix.RENAME_WHITEOUT | unix.RENAME_NOREPLACE: fs.RenameWhiteout | fs.RenameNoReplace,
}

func (fsys *fileSystem) Rename(_ cancel, in *gofuse.RenameIn, oldName, newName string) gofuse.Status {
	mode, ok := renameModes[in.Flags]
	if !ok {
		return gofuse.EINVAL
	}
	from, to := kernelcache.PlaceOf(&in.InHeader, oldName), inode.Place{Dir: format.Ino(in.Newdir), Name: newName}
	return fsys.dirStatus(&in.InHeader, fsys.cache.Names.Rename(from, to, mode == fs.RenameExchange, func() error {
		return fsys.sessions.caller(&in.InHeader).Rename(fsys.ctx, from, to, mode)
	}))
}
