package fuse

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The kernel passes the flags of chattr(1) on, but does not act on them. Package fs does.

// A flagForm is one of the two forms in which ioctls carry an inode's flags.
// Each starts with a word of flags.
type flagForm struct {
	immutable, appendOnly uint32
	// ignored is flags that only report something, and that a program may send back.
	ignored uint32
	size    int
}

var (
	// plainForm is that of FS_IOC_GETFLAGS, and xattrForm is struct fsxattr.
	// The first ignores two flags by which ext4 reports its layout: overlayfs passes on those of a lower file.
	plainForm = flagForm{immutable: 0x10, appendOnly: 0x20, ignored: 0x80000 | 0x1000, size: 4}
	xattrForm = flagForm{immutable: 0x08, appendOnly: 0x10, ignored: 0x80000000, size: 28}
)

// Package unix lacks these. They differ from the plain commands in number and size, but not in direction.
const (
	ioctlDirection = 0xe0000000
	ioctlGetXattr  = unix.FS_IOC_GETFLAGS&ioctlDirection | 28<<16 | 'X'<<8 | 31
	ioctlSetXattr  = unix.FS_IOC_SETFLAGS&ioctlDirection | 28<<16 | 'X'<<8 | 32
)

func (f flagForm) encode(p format.InodeFlags, out []byte) {
	var word uint32
	if p&format.FlagImmutable != 0 {
		word |= f.immutable
	}
	if p&format.FlagAppend != 0 {
		word |= f.appendOnly
	}
	clear(out)
	binary.NativeEndian.PutUint32(out, word)
}

// decode refuses all that the volume cannot store: other flags, extent size hints and a project id.
func (f flagForm) decode(in []byte) (p format.InodeFlags, err error) {
	if len(in) < f.size {
		return 0, syscall.EINVAL
	}
	word, rest := binary.NativeEndian.Uint32(in), in[4:f.size]
	if word&^(f.immutable|f.appendOnly|f.ignored) != 0 || bytes.Count(rest, []byte{0}) != len(rest) {
		return 0, syscall.EOPNOTSUPP
	}
	if word&f.immutable != 0 {
		p |= format.FlagImmutable
	}
	if word&f.appendOnly != 0 {
		p |= format.FlagAppend
	}
	return p, nil
}

// Ioctl must not answer ENOSYS, which programs do not expect of a file.
func (fsys *fileSystem) Ioctl(_ cancel, in *gofuse.IoctlIn, input []byte, _ *gofuse.IoctlOut, output []byte) gofuse.Status {
	switch in.Cmd {
	case unix.FS_IOC_GETFLAGS:
		return fsys.getFlags(&in.InHeader, plainForm, output)
	case ioctlGetXattr:
		return fsys.getFlags(&in.InHeader, xattrForm, output)
	case unix.FS_IOC_SETFLAGS:
		return fsys.setFlags(&in.InHeader, plainForm, input)
	case ioctlSetXattr:
		return fsys.setFlags(&in.InHeader, xattrForm, input)
	}
	return gofuse.Status(syscall.ENOTTY)
}

func (fsys *fileSystem) getFlags(h *gofuse.InHeader, form flagForm, output []byte) gofuse.Status {
	if len(output) < form.size {
		return gofuse.EINVAL
	}
	a, err := fsys.sessions.caller(h).Stat(fsys.ctx, format.Ino(h.NodeId))
	if fsys.isDeletedInUse(h, err) {
		err = nil
	}
	form.encode(a.Protection, output)
	return fsys.status(h, err)
}

// setFlags checks the capability again. The kernel has compared the new flags with
// those that it read a moment ago, and another node may have set one since.
func (fsys *fileSystem) setFlags(h *gofuse.InHeader, form flagForm, input []byte) gofuse.Status {
	flags, err := form.decode(input)
	if err == nil {
		change := fs.ProtectionChange{Flags: flags, Privileged: mayProtect(h)}
		err = fsys.sessions.caller(h).SetProtection(fsys.ctx, format.Ino(h.NodeId), change)
	}
	if missing, ok := errors.AsType[format.FeatureError](err); ok {
		fsys.log.Warn("cannot set a file's flags", slog.Uint64("inode", h.NodeId), slog.String("error", missing.Error()))
		return gofuse.Status(syscall.EOPNOTSUPP)
	}
	return fsys.status(h, err)
}

// mayProtect reports whether a caller has CAP_LINUX_IMMUTABLE in this process's user
// namespace. Of a thread in a PID namespace that is out of sight, only the user is known.
func mayProtect(h *gofuse.InHeader) bool {
	if h.Pid == 0 {
		return h.Uid == 0
	}
	theirs, err := os.ReadFile(fmt.Sprintf("/proc/%d/uid_map", h.Pid))
	ours, errOurs := os.ReadFile("/proc/self/uid_map")
	sameNamespace := (err == nil) == (errOurs == nil) && bytes.Equal(theirs, ours)
	return sameNamespace && proc.Thread(h.Pid).Capable(unix.CAP_LINUX_IMMUTABLE)
}
