package tree

import (
	"bytes"
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/volume/format"
)

// IsPrivilegedXattr reports whether only root may set an xattr.
func IsPrivilegedXattr(xattr string) bool {
	return strings.HasPrefix(xattr, "trusted.") || strings.HasPrefix(xattr, "security.")
}

// IsPortableXattr reports whether an xattr means the same in other file systems.
func IsPortableXattr(name string) bool {
	space, _, _ := strings.Cut(name, ".")
	return space == "user" || space == "trusted" || space == "security" || name == acl.AccessName || name == acl.DefaultName
}

// Xattr returns the value of an xattr, and whether the file has it.
func (e *Entry) Xattr(name string) ([]byte, bool) {
	i := slices.IndexFunc(e.Xattrs, func(x format.Xattr) bool { return x.Name == name })
	if i < 0 {
		return nil, false
	}
	return e.Xattrs[i].Value, true
}

// HasXattr reports whether a list has an xattr of some name.
func HasXattr(xattrs []format.Xattr, name string) bool {
	return slices.ContainsFunc(xattrs, func(x format.Xattr) bool { return x.Name == name })
}

// SameXattr reports whether two xattrs have the same name and value.
func SameXattr(a, b format.Xattr) bool { return a.Name == b.Name && bytes.Equal(a.Value, b.Value) }
