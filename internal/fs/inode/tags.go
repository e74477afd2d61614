package inode

import (
	"syscall"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// An inode carries the tag of its namespace, which it takes from its directory.
// A namespace that is removed or moved leaves its tags behind, meaning nothing.
// A new one is tagged from the top down, while in use, and all operations keep
// one rule: a directory with the tag either has an UntaggedKey item, or has the
// tag on all its entries. So when no such item is left, the work is done.

// namespaceOf returns the namespace that holds an inode, or nil. While one is
// being tagged, an inode with no tag may lie below a directory that has it.
func (o Op) namespaceOf(l *Limits, in *Inode) (*format.Namespace, error) {
	for l.Tagging && l.NamespaceByID[in.Namespace] == nil && in.Ino != format.RootIno && in.Nlink > 0 {
		dir, _, err := FirstLink(o.Tx, in.Ino)
		if err == nil {
			in, err = o.Load(dir, lock.Read)
		}
		if err != nil {
			return nil, err
		}
	}
	return l.NamespaceByID[in.Namespace], nil
}

// SameNamespace returns the namespace that holds both inodes, if any does, or EXDEV.
func (o Op) SameNamespace(a, b *Inode) (*format.Namespace, error) {
	for {
		l, err := o.Limits()
		if err != nil {
			return nil, err
		}
		if a == b {
			return l.NamespaceByID[a.Namespace], nil
		}
		first, err := o.namespaceOf(l, a)
		if err != nil {
			return nil, err
		}
		second, err := o.namespaceOf(l, b)
		if err != nil {
			return nil, err
		}
		// The way up took more locks, under which later limits may have left tags.
		if l.Tagging {
			later, err := o.Limits()
			if err != nil {
				return nil, err
			}
			if later != l {
				continue
			}
		}
		if first != second {
			return nil, syscall.EXDEV
		}
		return first, nil
	}
}

// Tag brings an inode into a namespace, whatever the limits, unless it belongs
// to one already. The caller stores it.
func (o Op) Tag(in *Inode, ns *format.Namespace) error {
	if ns == nil || in.Namespace == ns.ID {
		return nil
	}
	l, err := o.Limits()
	if err != nil || l.NamespaceByID[ns.ID] == nil {
		return err
	}
	if in.Type() == format.Directory {
		if _, err := o.Seq(); err != nil {
			return err
		}
		o.Put(format.UntaggedKey(ns.ID, in.Ino), nil)
	} else if in.Nlink > 1 {
		in.Flags |= format.FlagCrossNamespace
		if l.NamespaceByID[in.Namespace] != nil {
			return nil
		}
	}
	o.Quota.Exempt()
	in.Namespace, in.Flags = ns.ID, in.Flags&^format.FlagNamespaceRoot
	return nil
}

// CurrentTag returns the tag that a new entry of the directory takes.
func (d Directory) CurrentTag() (format.NamespaceID, error) {
	if d.Namespace == 0 {
		return 0, nil
	}
	l, err := d.Op.Limits()
	if err != nil || l.NamespaceByID[d.Namespace] == nil {
		return 0, err
	}
	return d.Namespace, nil
}

// checkLinkNamespace checks that an inode may get another name, in d. The volume's own work
// may put a file that has no name yet anywhere, within the limits.
func (d Directory) checkLinkNamespace(in *Inode) (err error) {
	if d.Op.Actor().Purpose == Maintenance && in.Nlink == 0 {
		in.Namespace, err = d.CurrentTag()
		return err
	}
	ns, err := d.Op.SameNamespace(d.Inode, in)
	if err != nil {
		return err
	}
	return d.Op.Tag(in, ns)
}

// RetagOnLastName gives a file that is down to one name the tag of that name's
// directory. The operation has removed the entry gone from d.
func (d Directory) RetagOnLastName(in *Inode, gone format.Dirent) error {
	if in.Nlink != 1 || in.Flags&format.FlagCrossNamespace == 0 {
		return nil
	}
	home := d
	err := EachLink(d.Op.Tx, in.Ino, func(dir format.Ino, pos uint64) (more bool, err error) {
		if dir == d.Ino && pos == gone.Pos {
			return true, nil
		}
		home.Inode, err = d.Op.Load(dir, lock.Read)
		return false, err
	})
	if err != nil {
		return err
	}
	d.Op.Quota.Exempt()
	in.Flags &^= format.FlagCrossNamespace
	in.Namespace, err = home.CurrentTag()
	return err
}
