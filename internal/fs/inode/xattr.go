package inode

import (
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	CapabilityName = "security.capability"
	// MaxXattrList is the most that listxattr can return.
	MaxXattrList = 64 << 10
)

// PartialXattr marks a file that a copy is still filling, and holds the copy's
// note of how far it has got. No rule applies to such a file.
const PartialXattr = "trusted.scout.partial"

// XattrKey returns the key of one of an inode's xattrs.
func (s *Store) XattrKey(ino format.Ino, name string) format.Key {
	return s.names.Key(ino, format.TypeXattr, name)
}

// Xattr returns the value of an xattr of a locked inode, and whether it has one of that name.
func (o Op) Xattr(in *Inode, name string) ([]byte, bool, error) {
	return o.Store.ReadXattr(o.Tx, in, name)
}

// ReadXattr is Op.Xattr for any Reader. The caller must not change the value.
func (s *Store) ReadXattr(r Reader, in *Inode, name string) ([]byte, bool, error) {
	if in.Flags&format.FlagXattrs == 0 {
		return nil, false, nil
	}
	value, ok, err := r.Get(s.names.Key(in.Ino, format.TypeXattr, name))
	if !ok {
		return nil, false, err
	}
	x, err := format.ParseXattr(value)
	return x.Value, err == nil, err
}

// ReadACL returns an inode's access or default ACL, or nil if it has none.
func (s *Store) ReadACL(r Reader, in *Inode, name string) (acl.ACL, error) {
	value, ok, err := s.ReadXattr(r, in, name)
	if !ok {
		return nil, err
	}
	return acl.Parse(value)
}

// PutXattr writes an xattr. The caller stores the inode, whose flags may have changed.
func (o Op) PutXattr(in *Inode, name string, value []byte) {
	recordXattr(o, in, name, value, false)
	in.Flags |= format.FlagXattrs
	o.Put(o.Store.XattrKey(in.Ino, name), format.Xattr{Name: name, Value: value}.Encode())
}

// DeleteXattr removes an xattr, if the inode has it. The caller stores the inode.
func (o Op) DeleteXattr(in *Inode, name string) {
	recordXattr(o, in, name, nil, true)
	o.Delete(o.Store.XattrKey(in.Ino, name))
}

// XattrNames returns the names of all of a locked inode's xattrs.
func (o Op) XattrNames(in *Inode) (names []string, err error) {
	if in.Flags&format.FlagXattrs == 0 {
		return nil, nil
	}
	first := in.Ino.Key(format.TypeXattr, 0, 0)
	err = o.Scan(first, first.EndOfType(), func(_ format.Key, value []byte) (bool, error) {
		x, err := format.ParseXattr(value)
		names = append(names, x.Name)
		return true, err
	})
	return names, err
}

// CheckXattrName returns the error that setxattr(2) gives for a name that cannot be stored.
func CheckXattrName(name string) error {
	if name == "" || len(name) > format.MaxName {
		return syscall.ERANGE
	}
	if IsACL(name) {
		return nil
	}
	switch space, rest, ok := strings.Cut(name, "."); {
	case !ok || space != "user" && space != "trusted" && space != "security":
		return syscall.EOPNOTSUPP
	case rest == "" || strings.Contains(rest, "\x00"):
		return syscall.EINVAL
	}
	return nil
}

// IsACL reports whether an xattr holds the access or the default ACL.
func IsACL(name string) bool { return name == acl.AccessName || name == acl.DefaultName }
