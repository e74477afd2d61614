package transfer

import (
	"bytes"
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/volume/format"
)

// privileged reports whether only root may set an xattr.
func privileged(xattr string) bool {
	return strings.HasPrefix(xattr, "trusted.") || strings.HasPrefix(xattr, "security.")
}

// portable reports whether an xattr means the same in other file systems.
func portable(name string) bool {
	space, _, _ := strings.Cut(name, ".")
	return space == "user" || space == "trusted" || space == "security" || name == acl.AccessName || name == acl.DefaultName
}

func (e *Entry) xattr(name string) ([]byte, bool) {
	i := slices.IndexFunc(e.Xattrs, func(x format.Xattr) bool { return x.Name == name })
	if i < 0 {
		return nil, false
	}
	return e.Xattrs[i].Value, true
}

func hasXattr(xattrs []format.Xattr, name string) bool {
	return slices.ContainsFunc(xattrs, func(x format.Xattr) bool { return x.Name == name })
}

func sameXattr(a, b format.Xattr) bool { return a.Name == b.Name && bytes.Equal(a.Value, b.Value) }
