package mount

import (
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/client"
)

func (fs *fileSystem) stat(h *fuse.InHeader) (client.Attr, time.Duration, fuse.Status) {
	a, err := fs.client.Stat(fs.ctx, client.Ino(h.NodeId))
	if errors.Is(err, syscall.ESTALE) {
		if remains, ok := fs.kernel.remains(client.Ino(h.NodeId)); ok {
			return remains, 0, fuse.OK
		}
	}
	if err != nil {
		return a, 0, fs.status(h, err)
	}
	return a, fs.kernel.attrTimeout(&a), fuse.OK
}

func (fs *fileSystem) GetAttr(_ cancel, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	a, timeout, status := fs.stat(&in.InHeader)
	setAttr(&out.Attr, &a)
	out.SetTimeout(timeout)
	return status
}

func (fs *fileSystem) Statx(_ cancel, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	a, timeout, status := fs.stat(&in.InHeader)
	stamp := func(t time.Time) fuse.SxTime { return fuse.SxTime{Sec: uint64(t.Unix()), Nsec: uint32(t.Nanosecond())} }
	out.Statx = fuse.Statx{
		Mask: unix.STATX_BASIC_STATS | unix.STATX_BTIME, Blksize: preferredIO,
		Ino: uint64(a.Ino), Size: a.Size, Blocks: a.Blocks * (client.BlockSize / 512),
		Mode: uint16(a.Mode), Nlink: a.Nlink, Uid: a.UID, Gid: a.GID,
		RdevMajor: unix.Major(uint64(a.Rdev)), RdevMinor: unix.Minor(uint64(a.Rdev)),
		Atime: stamp(a.Atime), Btime: stamp(a.Btime), Ctime: stamp(a.Ctime), Mtime: stamp(a.Mtime),
	}
	out.AttrValid = uint64(timeout / time.Second)
	return status
}

// SetAttr gives no timeout: older kernels apply its reply even over a notification that came first.
func (fs *fileSystem) SetAttr(interrupted cancel, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	a, err := fs.client.SetAttr(ctx, caller(&in.InHeader), client.Ino(in.NodeId), attrChange(in))
	setAttr(&out.Attr, &a)
	return fs.status(&in.InHeader, err)
}

func attrChange(in *fuse.SetAttrIn) (c client.AttrChange) {
	has := func(bits uint32) bool { return in.Valid&bits != 0 }
	if has(fuse.FATTR_MODE) {
		c.Mode = new(in.Mode)
	}
	if uid, ok := in.GetUID(); ok {
		c.UID = &uid
	}
	if gid, ok := in.GetGID(); ok {
		c.GID = &gid
	}
	if has(fuse.FATTR_SIZE) {
		// The kernel holds back the file's dirty pages until this is answered.
		c.Size, c.BlocksWriteBack = new(in.Size), true
	}
	now := time.Now()
	if c.Atime = &now; !has(fuse.FATTR_ATIME) {
		c.Atime = nil
	} else if !has(fuse.FATTR_ATIME_NOW) {
		c.Atime = new(time.Unix(int64(in.Atime), int64(in.Atimensec)))
	}
	if c.Mtime = &now; !has(fuse.FATTR_MTIME) {
		c.Mtime = nil
	} else if !has(fuse.FATTR_MTIME_NOW) {
		c.Mtime = new(time.Unix(int64(in.Mtime), int64(in.Mtimensec)))
	}
	// A request that sets nothing is how the kernel asks for this before fallocate, and for chown(-1, -1).
	c.DropSetID = has(fuse.FATTR_KILL_SUIDGID) || c == client.AttrChange{}
	return c
}

// isRemnant reports whether a request failed only because it is about what remains of a deleted inode.
func (fs *fileSystem) isRemnant(h *fuse.InHeader, err error) bool {
	if !errors.Is(err, syscall.ESTALE) {
		return false
	}
	_, ok := fs.kernel.remains(client.Ino(h.NodeId))
	return ok
}

func (fs *fileSystem) GetXAttr(_ cancel, h *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	value, err := fs.client.GetXattr(fs.ctx, client.Ino(h.NodeId), name, dest[:0:len(dest)])
	if fs.isRemnant(h, err) {
		err = syscall.ENODATA
	}
	if err == nil && len(value) > len(dest) {
		err = syscall.ERANGE
	}
	return uint32(len(value)), fs.status(h, err)
}

func (fs *fileSystem) ListXAttr(_ cancel, h *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	names, err := fs.client.ListXattrs(fs.ctx, client.Ino(h.NodeId))
	if fs.isRemnant(h, err) {
		return 0, fuse.OK
	}
	if h.Uid != 0 {
		names = slices.DeleteFunc(names, func(name string) bool { return strings.HasPrefix(name, "trusted.") })
	}
	list := dest[:0:len(dest)]
	for _, name := range names {
		list = append(append(list, name...), 0)
	}
	if err == nil && len(list) > len(dest) {
		err = syscall.ERANGE
	}
	return uint32(len(list)), fs.status(h, err)
}

func (fs *fileSystem) SetXAttr(_ cancel, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	h := &in.InHeader
	return fs.status(h, fs.client.SetXattr(fs.ctx, caller(h), client.Ino(h.NodeId), name, value, int(in.Flags)))
}

func (fs *fileSystem) RemoveXAttr(_ cancel, h *fuse.InHeader, name string) fuse.Status {
	return fs.status(h, fs.client.RemoveXattr(fs.ctx, client.Ino(h.NodeId), name))
}

// bytesPerInode turns metadata space into the counts that df -i shows. They are estimates.
const bytesPerInode = 256

func (fs *fileSystem) StatFs(interrupted cancel, h *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	ctx := fs.killable(interrupted, h)
	defer ctx.end()
	u, err := fs.client.Usage(ctx)
	*out = fuse.StatfsOut{
		Bsize: client.BlockSize, Frsize: client.BlockSize, NameLen: 255,
		Blocks: u.Data.Total / client.BlockSize, Bfree: u.Data.Free / client.BlockSize, Bavail: u.Data.Free / client.BlockSize,
		Files: u.Meta.Total / bytesPerInode, Ffree: u.Meta.Free / bytesPerInode,
	}
	if err != nil {
		return fs.status(h, err)
	}
	q, limited, err := fs.client.NamespaceQuota(ctx, client.Ino(h.NodeId))
	if limited {
		showQuota(out, q)
	} else if errors.Is(err, syscall.ESTALE) {
		err = nil // a deleted directory is still in the volume
	}
	return fs.status(h, err)
}

// showQuota has df report a namespace's limits in place of the volume's space.
func showQuota(out *fuse.StatfsOut, q client.Quota) {
	if q.MaxBytes > 0 {
		out.Blocks, out.Bfree = uint64(q.MaxBytes)/client.BlockSize, uint64(max(0, q.MaxBytes-q.Bytes))/client.BlockSize
		out.Bavail = out.Bfree
	}
	if q.MaxFiles > 0 {
		out.Files, out.Ffree = uint64(q.MaxFiles), uint64(max(0, q.MaxFiles-q.Files))
	}
}
