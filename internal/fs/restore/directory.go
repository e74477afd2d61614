package restore

import (
	"errors"
	"fmt"
	"path"
	"syscall"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// listPage is how many names of a present directory are read at a time.
const listPage = 1024

var errNotDirectory = fmt.Errorf("the name is in use, and not by a directory; pass --to with another: %w", syscall.EEXIST)

// restoreDirectory deals with a name that was a directory. Any directory that has the name now will do for it.
func (r *run) restoreDirectory(at slot, n *history.Node, occupant *inode.Attr) error {
	if err := r.permitListing(n, at.namespace); err != nil {
		return r.conclude(n, Failed, err)
	}
	if occupant != nil && occupant.Type() == format.Directory {
		return r.fillExisting(slot{Place: inode.Place{Dir: occupant.Ino}, namespace: at.namespace}, n, occupant)
	}
	if occupant != nil && r.OnlyMissing {
		return r.conclude(n, Failed, errNotDirectory)
	}
	in := slot{fresh: true, namespace: at.namespace}
	err := r.displace(at, occupant)
	if err == nil && !r.DryRun {
		in.Dir, err = r.makeDirectory(at, n)
	}
	if err != nil {
		return r.conclude(n, Failed, err)
	}
	listing, err := r.fill(in, n)
	if listing == nil {
		return err
	}
	if !r.DryRun {
		want := r.attributesOf(n)
		want.Mtime = listing.Mtime()
		err = r.setAttributes(in.Dir, n, want)
	}
	return r.conclude(n, actionFor(occupant), err)
}

func (r *run) permitListing(dir *history.Node, ns *format.Namespace) error {
	if r.actor.Unrestricted() {
		return r.permitInNamespace(ns, format.ReadMeta)
	}
	return r.history.Read(r.ctx, r.Moment, func(view history.View) error {
		return r.permitDirectory(view, dir, ns, inode.MayRead|inode.MayExecute)
	})
}

// makeDirectory gives a directory its attributes from the start, so that it is right even if the run ends early.
// Only a user's stays open to its owner until it has been filled.
func (r *run) makeDirectory(at slot, n *history.Node) (format.Ino, error) {
	a := r.settable(r.attributesOf(n))
	if !r.actor.Unrestricted() && a.mode&syscall.S_IRWXU != syscall.S_IRWXU {
		a.mode, a.Xattrs = syscall.S_IFDIR|syscall.S_IRWXU, nil
	}
	return r.makeInode(at, n, a, func() error { return nil })
}

// openToOwner gives a user every right on a directory of their own, and reports whether they lacked any.
func (r *run) openToOwner(a *inode.Attr) (opened bool, err error) {
	if r.actor.Unrestricted() || r.DryRun || a.Type() != format.Directory || a.UID != r.actor.UID || a.Mode&syscall.S_IRWXU == syscall.S_IRWXU {
		return false, nil
	}
	_, err = r.session.SetAttr(r.ctx, a.Ino, fs.AttrChange{Mode: new(a.Mode | syscall.S_IRWXU)})
	return err == nil, err
}

// fillExisting restores a directory into one that exists.
func (r *run) fillExisting(in slot, n *history.Node, present *inode.Attr) error {
	if r.OnlyMissing {
		return r.addMissing(in, n)
	}
	before, err := r.session.Copier().Describe(r.ctx, in.Dir)
	if err != nil && !errors.Is(err, syscall.E2BIG) {
		return r.conclude(n, Failed, err)
	}
	if _, err := r.openToOwner(present); err != nil {
		return r.conclude(n, Failed, err)
	}
	if len(r.names) > 0 && r.isNamespaceFolder(in.Dir) {
		outer := r.aside
		defer func() { r.aside = outer }()
		r.aside = aside{depth: len(r.names), stem: r.names[len(r.names)-1]}
	}
	listing, err := r.fill(in, n)
	if listing == nil {
		return err
	}
	if err := r.removeExtras(in, n, listing); err != nil {
		return err
	}
	if r.isAtAsideDepth() { // what is aside may be in this directory, and so change its mtime
		if err := r.clearAside(); err != nil {
			return err
		}
	}
	want := r.attributesOf(n)
	want.Mtime = listing.Mtime()
	action := Left
	if !want.describes(&before) {
		action = Updated
	}
	// A user's files may lie in another's folder, whose times they can change but not set.
	if !r.actor.Unrestricted() && present.UID != r.actor.UID {
		want.Atime, want.Mtime = before.Atime, before.Mtime
		if want.describes(&before) {
			return r.conclude(n, Left, nil)
		}
		return r.conclude(n, Failed, errNotOwner)
	}
	_, err = r.update(in.Dir, n, want)
	return r.conclude(n, action, err)
}

// fill restores each name that a directory had. It returns no listing if it could not read them all.
func (r *run) fill(in slot, n *history.Node) (*history.Listing, error) {
	if len(r.names) == 0 {
		r.topDir = in.Dir
	}
	if r.isAtAsideDepth() && in.Dir != 0 {
		r.aside.allowIn(in.Dir, path.Join(r.topPath, path.Join(r.names...)))
		r.findAside()
	}
	listing := r.history.List(r.Moment, n)
	for !listing.Done() {
		entries, err := listing.Next(r.ctx)
		if err != nil {
			return nil, r.conclude(n, Failed, err)
		}
		for _, e := range entries {
			if r.isAtAsideDepth() && e.Name == r.aside.name() {
				continue // the moment is within an earlier restore
			}
			in.Name = e.Name
			if err := r.descend(e.Name, func() error { return r.restore(in, e) }); err != nil {
				return nil, err
			}
		}
	}
	return listing, nil
}

// eachPresent runs fn, one level down, for each name that a directory has now.
func (r *run) eachPresent(dir format.Ino, n *history.Node, fn func(format.Dirent) error) error {
	for after := uint64(0); ; {
		entries, err := r.session.ReadDir(r.ctx, dir, after, listPage)
		if err != nil {
			return r.conclude(n, Failed, err)
		}
		for _, e := range entries {
			if err := r.descend(e.Name, func() error { return fn(e) }); err != nil {
				return err
			}
			after = e.Pos
		}
		if len(entries) == 0 {
			return nil
		}
	}
}

// removeExtras displaces the names that a directory did not have.
func (r *run) removeExtras(in slot, n *history.Node, had *history.Listing) error {
	return r.eachPresent(in.Dir, n, func(e format.Dirent) error {
		if had.Had(e.Name) || e.Ino == r.aside.top() {
			return nil
		}
		in.Name = e.Name
		extra, err := r.occupant(in)
		if extra == nil {
			return nil
		}
		o := Outcome{Action: Removed, Type: e.Type}
		if err == nil {
			err = r.displace(in, extra)
		}
		if err != nil {
			o.Action, o.Err = Failed, fmt.Errorf("it was not there at that moment, but cannot be removed: %w", err)
		}
		return r.report(o)
	})
}

// addMissing restores the names that a directory lacks. In place, it also goes into the subdirectories that
// have come under their names since the moment, as what was deleted from them is missing all the same.
func (r *run) addMissing(in slot, n *history.Node) error {
	listing, err := r.fill(in, n)
	if listing == nil || !r.inPlace() {
		return err
	}
	return r.eachPresent(in.Dir, n, func(e format.Dirent) error {
		if e.Type != format.Directory {
			return nil
		}
		var moved *history.Node
		err := r.history.Read(r.ctx, r.Moment, func(view history.View) error {
			moved = nil
			was, err := view.Lookup(n.Ino, e.Name)
			if was == e.Ino || err != nil && !errors.Is(err, syscall.ENOENT) {
				return err
			}
			existed, err := view.Existed(e.Ino)
			if existed && err == nil {
				moved, err = view.Node(e.Ino)
			}
			return err
		})
		if err != nil {
			return r.conclude(n, Failed, err)
		}
		if moved == nil {
			return nil
		}
		in.Name = e.Name
		return r.restore(in, history.Entry{Name: e.Name, Node: moved})
	})
}
