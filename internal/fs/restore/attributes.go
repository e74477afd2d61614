package restore

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/volume/format"
)

// attributes is what a restore gives an inode beside its contents.
type attributes struct {
	mode uint32
	fs.Meta
}

var (
	errXattrsDropped = errors.New("it is back without its xattrs, which were too large for the history, and so is for its owner alone")
	errInexact       = errors.New("it is back, but only root can give it its old owner, group or security xattrs")
)

// attributesOf returns what an inode had, but for the xattrs that the caller could never see.
func (r *run) attributesOf(n *history.Node) attributes {
	a := attributes{n.Mode, fs.Meta{UID: n.UID, GID: n.GID, Atime: n.Atime, Mtime: n.Mtime, Xattrs: n.Xattrs}}
	if n.XattrsDropped {
		a.mode &^= syscall.S_IRWXG | syscall.S_IRWXO // without its ACL, these might let more users in
	}
	if !r.actor.Unrestricted() {
		a.Xattrs = withoutXattrs(a.Xattrs, func(name string) bool { return strings.HasPrefix(name, "trusted.") })
	}
	return a
}

func withoutXattrs(all []format.Xattr, unwanted func(name string) bool) []format.Xattr {
	return slices.DeleteFunc(slices.Clone(all), func(x format.Xattr) bool { return unwanted(x.Name) })
}

// settable returns as much of some attributes as the caller could set by hand.
func (r *run) settable(a attributes) attributes {
	if r.actor.Unrestricted() {
		return a
	}
	if a.UID != r.actor.UID {
		// Its mode and ACLs gave the rights of an owner to someone else, and its xattrs were theirs.
		return attributes{a.mode&syscall.S_IFMT | 0o700, fs.Meta{UID: fs.KeepID, GID: fs.KeepID, Atime: a.Atime, Mtime: a.Mtime}}
	}
	if !r.actor.InGroup(a.GID) {
		a.GID = fs.KeepID
	}
	a.Xattrs = withoutXattrs(a.Xattrs, perm.IsPrivilegedXattr)
	return a
}

// matches reports whether an inode has some attributes.
func (r *run) matches(ino format.Ino, want attributes) (bool, error) {
	d, err := r.session.Copier().Describe(r.ctx, ino)
	if errors.Is(err, syscall.E2BIG) {
		return false, nil
	}
	return want.describes(&d), err
}

func (a *attributes) describes(d *fs.Description) bool {
	sameXattr := func(x, y format.Xattr) bool { return x.Name == y.Name && bytes.Equal(x.Value, y.Value) }
	return d.Mode == a.mode && d.UID == a.UID && d.GID == a.GID && d.Mtime.Equal(a.Mtime) &&
		d.Atime.Equal(a.Atime) && slices.EqualFunc(d.Xattrs, a.Xattrs, sameXattr)
}

// update gives an inode that has the right contents its attributes, and says whether it lacked any.
func (r *run) update(ino format.Ino, n *history.Node, want attributes) (Action, error) {
	// It may still have them. To set the rest would take them away.
	if n.XattrsDropped {
		return Left, errors.New("its xattrs are too large to compare, so its attributes are left as they are")
	}
	same, err := r.matches(ino, want)
	if same || err != nil {
		return Left, err
	}
	if err := r.permitOwner(r.ctx, r.Moment, n); err != nil || r.DryRun {
		return Updated, err
	}
	return Updated, r.setAttributes(ino, n, want)
}

func (r *run) setAttributes(ino format.Ino, n *history.Node, want attributes) error {
	a := r.settable(want)
	if err := r.session.Copier().SetMeta(r.ctx, ino, a.mode, &a.Meta); err != nil {
		return err
	}
	return r.checkExact(ino, n, want)
}

// checkExact says what an inode lacks that has just been given all that is settable.
func (r *run) checkExact(ino format.Ino, n *history.Node, want attributes) error {
	if n.XattrsDropped {
		return errXattrsDropped
	}
	if a := r.settable(want); a.UID == want.UID && a.GID == want.GID && len(a.Xattrs) == len(want.Xattrs) {
		return nil
	}
	// It may have inherited the rest.
	same, err := r.matches(ino, want)
	if err == nil && !same {
		return errInexact
	}
	return err
}
