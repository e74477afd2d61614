package localtree

import (
	"cmp"
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An attrError is an attribute that could not be kept. The file is copied without it, and reported.
type attrError struct{ error }

func (e attrError) Unwrap() error { return e.error }

// isFatal reports whether an error means that the new file must not be given its name.
func isFatal(err error) bool {
	_, minor := errors.AsType[attrError](err)
	return err != nil && !minor
}

// setMetaAt requires the name to have the entry's type and, unless that is 0, an inode number.
func setMetaAt(dir int, name string, e *tree.Entry, ino uint64) error {
	fd, err := unix.Openat(dir, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	if format.FileType(st.Mode&unix.S_IFMT) != e.Type() || ino != 0 && st.Ino != ino {
		return tree.ErrReplaced
	}
	return setMeta(fd, e)
}

// setMeta goes in the order in which no step undoes another. The time, which marks a file as whole, is last.
func setMeta(fd int, e *tree.Entry) error {
	path, mode := procPath(fd), e.Mode&0o7777
	ownerErr := os.NewSyscallError("keep its owner", unix.Fchownat(fd, "", int(int32(e.UID)), int(int32(e.GID)), unix.AT_EMPTY_PATH))
	if ownerErr != nil {
		mode &^= unix.S_ISUID | unix.S_ISGID
	}
	xattrErr := setXattrs(path, e)
	if xattrErr != nil && tree.HasXattr(e.Xattrs, acl.AccessName) {
		mode &^= unix.S_IRWXG // they are the ACL's mask, which may allow more than the group had
	}
	var modeErr error
	if e.Type() != format.Symlink {
		modeErr = os.NewSyscallError("keep its mode", unix.Chmod(path, mode))
	}
	atime, _ := unix.TimeToTimespec(e.Atime.Time()) // it fails only where times have 32 bits
	mtime, _ := unix.TimeToTimespec(e.Mtime.Time())
	timeErr := os.NewSyscallError("keep its times", unix.UtimesNano(path, []unix.Timespec{atime, mtime}))
	if err := cmp.Or(ownerErr, xattrErr, modeErr, timeErr); err != nil {
		return attrError{err}
	}
	return nil
}

func setXattrs(path string, e *tree.Entry) error {
	had, err := readXattrs(path, unix.Listxattr, unix.Getxattr)
	if err != nil || slices.EqualFunc(had, e.Xattrs, tree.SameXattr) {
		return err
	}
	if e.Type() != format.Symlink {
		_ = unix.Chmod(path, 0o700) // a user needs it writable; if it fails, so does what follows
	}
	for _, x := range had {
		if !tree.HasXattr(e.Xattrs, x.Name) && x.Name != "security.selinux" && (os.Geteuid() == 0 || !tree.IsPrivilegedXattr(x.Name)) {
			err = cmp.Or(err, unix.Removexattr(path, x.Name))
		}
	}
	for _, x := range slices.Backward(e.Xattrs) { // the ACL, which sets the mode, after the user's
		err = cmp.Or(err, unix.Setxattr(path, x.Name, x.Value, 0))
	}
	return os.NewSyscallError("keep its xattrs", err)
}

// readXattrs returns a file's portable xattrs, sorted by name.
func readXattrs(path string, list func(string, []byte) (int, error), get func(string, string, []byte) (int, error)) (xattrs []format.Xattr, err error) {
	if n, err := list(path, nil); n == 0 || errors.Is(err, unix.EOPNOTSUPP) {
		return nil, nil
	}
	buf, size := tree.GetBuffer(64<<10), 0
	defer tree.PutBuffer(buf)
	n, err := list(path, *buf)
	if err != nil {
		return nil, os.NewSyscallError("list its xattrs", err)
	}
	for name := range strings.SplitSeq(string((*buf)[:n]), "\x00") {
		if !tree.IsPortableXattr(name) {
			continue
		}
		switch n, err := get(path, name, *buf); {
		case errors.Is(err, unix.ENODATA) || errors.Is(err, unix.EACCES): // reading the file will say so
		case err != nil:
			return nil, os.NewSyscallError("read its xattrs", err)
		case size+len(name)+n > fs.MaxMetaXattrs:
			return nil, os.NewSyscallError("read its xattrs", unix.E2BIG)
		default:
			xattrs = append(xattrs, format.Xattr{Name: name, Value: slices.Clone((*buf)[:n])})
			size += len(name) + n
		}
	}
	slices.SortFunc(xattrs, func(a, b format.Xattr) int { return strings.Compare(a.Name, b.Name) })
	return xattrs, nil
}

// procPath names the very inode of a descriptor, even if that is a symlink.
func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }
