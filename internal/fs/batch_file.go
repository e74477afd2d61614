package fs

import (
	"cmp"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// MaxBatchData is the most Data in a NewFile.
	MaxBatchData = 8 << 20
	// MaxMetaXattrs is the most bytes of names and values in a Meta.
	MaxMetaXattrs = 1 << 20
	// KeepID, as a user or a group of a Meta, asks for no change.
	KeepID = perm.KeepID
)

var aclNames = []string{acl.AccessName, acl.DefaultName}

// A NewFile is an inode of any type, with all that it will hold.
type NewFile struct {
	Name string
	Spec
	// Data is the contents of a regular file: up to MaxBatchData bytes.
	Data []byte
	// Runs, if set, says where the bytes of Data go, and the rest is holes. Each starts
	// on a block, after a hole, and ends on a block or at the end of the file.
	Runs []format.Run
	// Size, if it lies past the data, ends the file with a hole.
	Size uint64
	// Meta, if set, makes the mode exact: no umask applies, and no ACL is inherited.
	Meta *Meta
	// Replace takes the name from anything but a directory. Without it, a name in use gives EEXIST.
	Replace bool
}

// Meta is what a copy keeps of an inode, beside its mode.
type Meta struct {
	UID, GID     uint32
	Atime, Mtime time.Time
	// Xattrs includes the ACLs.
	Xattrs []format.Xattr
}

func (f *NewFile) runs() []format.Run {
	if f.Runs == nil && len(f.Data) > 0 {
		return []format.Run{{Length: uint64(len(f.Data))}}
	}
	return f.Runs
}

func (f *NewFile) size() uint64 {
	if len(f.Runs) > 0 {
		return max(f.Size, f.Runs[len(f.Runs)-1].End())
	}
	return max(f.Size, uint64(len(f.Data)))
}

// weight is what the file adds to an operation, beyond a few items.
func (f *NewFile) weight() int { return len(f.Data) + len(f.Target) + f.Meta.xattrBytes() }

func (f *NewFile) check(spec *Spec) error {
	if err := cmp.Or(inode.CheckName(f.Name), spec.check(), f.Meta.check()); err != nil {
		return err
	}
	size := f.size()
	switch {
	case len(f.Data) > MaxBatchData || size > format.MaxFileSize:
		return syscall.EFBIG
	case size > 0 && spec.Mode&syscall.S_IFMT != syscall.S_IFREG:
		return syscall.EINVAL
	case f.Runs == nil && (size == uint64(len(f.Data)) || len(f.Data) == 0):
		return nil
	}
	var total, end uint64
	for i, r := range f.runs() {
		inside := r.Offset < size && r.Length > 0 && r.Length <= size-r.Offset && (i == 0 || r.Offset > end)
		if !inside || r.Offset%blockdev.BlockSize != 0 || f.Runs != nil && r.Length%blockdev.BlockSize != 0 && r.End() != size {
			return syscall.EINVAL
		}
		total, end = total+r.Length, r.End()
	}
	if total != uint64(len(f.Data)) {
		return syscall.EINVAL
	}
	return nil
}

func (m *Meta) xattrBytes() (n int) {
	if m == nil {
		return 0
	}
	for _, x := range m.Xattrs {
		n += len(x.Name) + len(x.Value)
	}
	return n
}

func (m *Meta) check() error {
	if m == nil || len(m.Xattrs) == 0 {
		return nil
	}
	names, listed := map[string]bool{}, len(acl.AccessName)+len(acl.DefaultName)+2
	for _, x := range m.Xattrs {
		if err := inode.CheckXattrName(x.Name); err != nil {
			return err
		}
		if names[x.Name] {
			return syscall.EINVAL
		}
		listed += len(x.Name) + 1
		if len(x.Value) > format.MaxXattr || listed > inode.MaxXattrList {
			return syscall.E2BIG
		}
		names[x.Name] = true
	}
	if m.xattrBytes() > MaxMetaXattrs {
		return syscall.E2BIG
	}
	return nil
}

// setMeta gives an inode exactly a mode and a Meta, by the rules of chown, chmod
// and setxattr. It has the xattrs named in had. The caller stores it.
func setMeta(o inode.Op, who inode.Caller, in *inode.Inode, mode uint32, m *Meta, had []string) error {
	if err := perm.Chown(in, who, m.UID, m.GID); err != nil {
		return err
	}
	in.Mode = in.Mode&syscall.S_IFMT | mode&0o7777
	if !who.MayKeepSetGID(in) {
		in.Mode &^= syscall.S_ISGID
	}
	in.Atime, in.Mtime = m.Atime, m.Mtime
	for _, name := range had {
		stays := slices.ContainsFunc(m.Xattrs, func(x format.Xattr) bool { return x.Name == name })
		if !stays && (!perm.IsPrivilegedXattr(name) || who.Capable(unix.CAP_SYS_ADMIN, in) || name == inode.PartialXattr || name == inode.CapabilityName) {
			o.DeleteXattr(in, name)
		}
	}
	for _, x := range m.Xattrs {
		if err := setMetaXattr(o, who, in, x); err != nil {
			return err
		}
	}
	return nil
}

func setMetaXattr(o inode.Op, who inode.Caller, in *inode.Inode, x format.Xattr) error {
	switch t := in.Type(); {
	case inode.IsACL(x.Name) && t == format.Symlink:
		return syscall.EOPNOTSUPP
	case inode.IsACL(x.Name):
		return perm.SetACL(o, who, in, x.Name, x.Value)
	case perm.IsPrivilegedXattr(x.Name) && !who.Capable(unix.CAP_SYS_ADMIN, in), !perm.IsPrivilegedXattr(x.Name) && t != format.Regular && t != format.Directory:
		return syscall.EPERM
	}
	o.PutXattr(in, x.Name, x.Value)
	return nil
}
