package fuse

import (
	"errors"
	"syscall"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (fsys *fileSystem) stat(interrupted cancel, h *gofuse.InHeader) (inode.Attr, time.Duration, gofuse.Status) {
	if a, status, isHelper := fsys.cache.Corrector.HelperAttrs(h); isHelper {
		return a, 0, status
	}
	a, err := fsys.sessions.caller(h).StatForAccess(fsys.ctx, format.Ino(h.NodeId), func() bool {
		// The request does not say whether it is for stat(2), or for the check of a permission.
		return fsys.cache.Inodes.IsDirectory(format.Ino(h.NodeId)) && proc.Thread(h.Pid).IsCreating()
	})
	if errors.Is(err, syscall.ESTALE) {
		if last, ok := fsys.cache.Inodes.DeletedAttrs(format.Ino(h.NodeId)); ok {
			return last, 0, gofuse.OK
		}
	}
	if err != nil {
		return a, 0, fsys.status(h, err)
	}
	// The helper asks about the directories on its way, and must not wait for itself.
	if !fsys.cache.Inodes.Observe(&a) && !fsys.cache.Corrector.Helper.Owns(h.Pid) {
		ctx := newRequestContext(fsys.ctx, interrupted, h)
		defer ctx.end()
		if err := fsys.cache.Corrector.Correct(ctx, &a); err != nil {
			return a, 0, fsys.status(h, err)
		}
	}
	timeout, matches := fsys.cache.Inodes.AttrTimeout(&a)
	if !matches {
		// The kernel has newer attributes, which this reply must not replace.
		fsys.cache.Kernel.InvalidateAttrs(a.Ino)
	}
	return a, timeout, gofuse.OK
}

func (fsys *fileSystem) GetAttr(interrupted cancel, in *gofuse.GetAttrIn, out *gofuse.AttrOut) gofuse.Status {
	if in.Flags()&gofuse.FUSE_GETATTR_FH != 0 {
		fsys.cache.Pages.AddReader(format.Ino(in.NodeId), proc.Thread(in.Pid))
	}
	a, timeout, status := fsys.stat(interrupted, &in.InHeader)
	kernelcache.EncodeAttr(&out.Attr, &a)
	out.SetTimeout(timeout)
	return status
}

func (fsys *fileSystem) Statx(interrupted cancel, in *gofuse.StatxIn, out *gofuse.StatxOut) gofuse.Status {
	a, timeout, status := fsys.stat(interrupted, &in.InHeader)
	stamp := func(t time.Time) gofuse.SxTime {
		return gofuse.SxTime{Sec: uint64(t.Unix()), Nsec: uint32(t.Nanosecond())}
	}
	out.Statx = gofuse.Statx{
		Mask: unix.STATX_BASIC_STATS | unix.STATX_BTIME, Blksize: kernelcache.PreferredIO,
		Ino: uint64(a.Ino), Size: a.Size, Blocks: a.Blocks * (blockdev.BlockSize / 512),
		Mode: uint16(a.Mode), Nlink: a.Nlink, Uid: a.UID, Gid: a.GID,
		RdevMajor: unix.Major(uint64(a.Rdev)), RdevMinor: unix.Minor(uint64(a.Rdev)),
		Atime: stamp(a.Atime), Btime: stamp(a.Btime), Ctime: stamp(a.Ctime), Mtime: stamp(a.Mtime),
	}
	out.AttrValid = uint64(timeout / time.Second)
	return status
}

// SetAttr gives no timeout: older kernels apply its reply even over a notification that came first.
func (fsys *fileSystem) SetAttr(interrupted cancel, in *gofuse.SetAttrIn, out *gofuse.AttrOut) gofuse.Status {
	ctx := newRequestContext(fsys.ctx, interrupted, &in.InHeader)
	defer ctx.end()
	ino, change := format.Ino(in.NodeId), attrChange(in)
	if change.Size != nil {
		defer fsys.cache.Corrector.BeginResize(ino)()
	}
	a, err := fsys.sessions.caller(&in.InHeader).SetAttr(ctx, ino, change)
	if err != nil {
		return fsys.status(&in.InHeader, err)
	}
	if change.Size != nil {
		fsys.cache.Corrector.RaiseBeforeTruncate(&a)
	}
	fsys.cache.Corrector.BeforeAttrReply(&in.InHeader, &a, change.Size != nil)
	kernelcache.EncodeAttr(&out.Attr, &a)
	return gofuse.OK
}

func attrChange(in *gofuse.SetAttrIn) (c fs.AttrChange) {
	has := func(bits uint32) bool { return in.Valid&bits != 0 }
	if has(gofuse.FATTR_MODE) {
		c.Mode = new(in.Mode)
	}
	if uid, ok := in.GetUID(); ok {
		c.UID = &uid
	}
	if gid, ok := in.GetGID(); ok {
		c.GID = &gid
	}
	if has(gofuse.FATTR_SIZE) {
		// The kernel holds back the file's dirty pages until this is answered.
		c.Size, c.BlocksWriteBack = new(in.Size), true
	}
	now := time.Now()
	stamp := func(given, current uint32, sec uint64, nsec uint32) *time.Time {
		switch {
		case !has(given):
			return nil
		case has(current):
			return &now
		}
		return new(time.Unix(int64(sec), int64(nsec)))
	}
	c.Atime = stamp(gofuse.FATTR_ATIME, gofuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec)
	c.Mtime = stamp(gofuse.FATTR_MTIME, gofuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec)
	c.Touch = has(gofuse.FATTR_ATIME_NOW) && has(gofuse.FATTR_MTIME_NOW)
	// A request that sets nothing is how the kernel asks for this before fallocate, and for chown(-1, -1).
	c.DropSetID = has(gofuse.FATTR_KILL_SUIDGID) || c == fs.AttrChange{}
	return c
}
