package posix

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
func (o op) namespaceOf(l *limits, in *inode) (*format.Namespace, error) {
	for l.tagging && l.namespaces[in.Namespace] == nil && in.ino != format.RootIno && in.Nlink > 0 {
		dir, _, err := firstLink(o.Tx, in.ino)
		if err == nil {
			in, err = o.load(dir, lock.Read)
		}
		if err != nil {
			return nil, err
		}
	}
	return l.namespaces[in.Namespace], nil
}

// sameNamespace returns the namespace that holds both inodes, if any does, or EXDEV.
func (o op) sameNamespace(a, b *inode) (*format.Namespace, error) {
	for {
		l, err := o.limits()
		if err != nil {
			return nil, err
		}
		if a == b {
			return l.namespaces[a.Namespace], nil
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
		if l.tagging {
			if later, err := o.limits(); err != nil {
				return nil, err
			} else if later != l {
				continue
			}
		}
		if first != second {
			return nil, syscall.EXDEV
		}
		return first, nil
	}
}

// tag brings an inode into a namespace, whatever the limits, unless it belongs
// to one already. The caller stores it.
func (o op) tag(in *inode, ns *format.Namespace) error {
	if ns == nil || in.Namespace == ns.ID {
		return nil
	}
	l, err := o.limits()
	if err != nil || l.namespaces[ns.ID] == nil {
		return err
	}
	if in.Type() == format.Directory {
		if _, err := o.Seq(); err != nil {
			return err
		}
		o.Put(format.UntaggedKey(ns.ID, in.ino), nil)
	} else if in.Nlink > 1 {
		in.Flags |= format.FlagStraddles
		if l.namespaces[in.Namespace] != nil {
			return nil
		}
	}
	o.Waive()
	in.Namespace, in.Flags = ns.ID, in.Flags&^format.FlagTop
	return nil
}

// liveTag returns the tag that a new entry of the directory takes.
func (d directory) liveTag() (format.NamespaceID, error) {
	if d.Namespace == 0 {
		return 0, nil
	}
	l, err := d.op.limits()
	if err != nil || l.namespaces[d.Namespace] == nil {
		return 0, err
	}
	return d.Namespace, nil
}

// admit checks that an inode may get another name, in d. The volume's own work
// may put a file that has no name yet anywhere, within the limits.
func (d directory) admit(in *inode) (err error) {
	if p, _ := PurposeOf(d.op.Context()); p == Maintenance && in.Nlink == 0 {
		in.Namespace, err = d.liveTag()
		return err
	}
	ns, err := d.op.sameNamespace(d.inode, in)
	if err != nil {
		return err
	}
	return d.op.tag(in, ns)
}

// endStraddle gives a file that is down to one name the tag of that name's
// directory. The operation has removed the entry gone from d.
func (d directory) endStraddle(in *inode, gone Dirent) error {
	if in.Nlink != 1 || in.Flags&format.FlagStraddles == 0 {
		return nil
	}
	home := d
	err := eachLink(d.op.Tx, in.ino, func(dir Ino, pos uint64) (more bool, err error) {
		if dir == d.ino && pos == gone.Pos {
			return true, nil
		}
		home.inode, err = d.op.load(dir, lock.Read)
		return false, err
	})
	if err != nil {
		return err
	}
	d.op.Waive()
	in.Flags &^= format.FlagStraddles
	in.Namespace, err = home.liveTag()
	return err
}
