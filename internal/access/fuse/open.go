package fuse

import (
	"errors"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (fsys *fileSystem) Open(interrupted cancel, in *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	ctx := newRequestContext(fsys.ctx, interrupted, &in.InHeader)
	defer ctx.end()
	ino := format.Ino(in.NodeId)
	h := &handle{flags: in.Flags, state: fsys.cache.OpenFile(ino, wanted(in.Flags))}
	truncates := in.Flags&syscall.O_TRUNC != 0
	if truncates {
		defer fsys.cache.Corrector.BeginResize(ino)()
	}
	var a inode.Attr
	var err error
	h.file, a, err = fsys.files.open(ctx, &in.InHeader, ino, in.Flags, in.Mode)
	if err != nil {
		fsys.cache.CloseFile(ino, wanted(h.flags))
		return fsys.status(&in.InHeader, err)
	}
	if truncates {
		fsys.cache.Corrector.BeforeTruncatingOpenReply(&in.InHeader, &a)
	} else if !fsys.cache.Inodes.Observe(&a) {
		_ = fsys.cache.Corrector.Correct(ctx, &a) // fails only if the caller is dying, or the mount stops
	}
	fsys.files.reply(h, &a, out)
	return gofuse.OK
}

func (fsys *fileSystem) Create(interrupted cancel, in *gofuse.CreateIn, name string, out *gofuse.CreateOut) gofuse.Status {
	at, how := kernelcache.PlaceOf(&in.InHeader, name), kernelcache.Created
	for {
		file, a, err := fsys.sessions.caller(&in.InHeader).Create(fsys.ctx, at.Dir, name, fs.Spec{Mode: in.Mode, Umask: in.Umask})
		if errors.Is(err, syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
			how = kernelcache.Opened
			file, a, err = fsys.files.openExisting(interrupted, in, at)
			if errors.Is(err, syscall.ENOENT) {
				continue
			}
			if err != nil {
				return fsys.status(&in.InHeader, err)
			}
		}
		if err != nil {
			return fsys.dirStatus(&in.InHeader, err)
		}
		h := &handle{file: file, flags: in.Flags, state: fsys.cache.OpenFile(a.Ino, wanted(in.Flags))}
		if fsys.cache.Inodes.IsOutdated(&a) {
			// Another node may be writing to the file already, and have been told that no one here has it open.
			fsys.cache.Corrector.Refresh(fsys.ctx, a.Ino)
		}
		fsys.cache.Entry(&in.InHeader, name, &a, how, &out.EntryOut)
		fsys.files.reply(h, &a, &out.OpenOut)
		return gofuse.OK
	}
}

func (fsys *fileSystem) Tmpfile(interrupted cancel, in *gofuse.CreateIn, out *gofuse.CreateOut) gofuse.Status {
	return fsys.Create(interrupted, in, "", out)
}

func (fsys *fileSystem) Release(_ cancel, in *gofuse.ReleaseIn) { fsys.files.release(in.Fh) }
