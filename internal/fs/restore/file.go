package restore

import (
	"cmp"
	"errors"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// restoreFile deals with a name that was anything but a directory. The occupant may be nil.
func (r *run) restoreFile(at slot, n *history.Node, occupant *inode.Attr) (Action, error) {
	// An earlier name of the same file has settled which inode it is.
	if ino := r.made[n.Ino]; ino != 0 {
		if occupant != nil && (occupant.Ino == ino || r.OnlyMissing) {
			return Left, nil
		}
		return r.link(at, ino, occupant)
	}
	if occupant != nil {
		same, err := r.standsFor(occupant, n)
		if same {
			r.remember(n, occupant.Ino)
		}
		if err != nil || r.OnlyMissing && same {
			return Left, err
		}
		if r.OnlyMissing {
			return Occupied, nil
		}
		if same {
			return r.update(occupant.Ino, n, r.attributesOf(n))
		}
	}
	if err := r.permitOwner(r.ctx, r.Moment, n); err != nil {
		return Failed, err
	}
	survives, err := r.survivesInTree(n)
	if err != nil {
		return Failed, err
	}
	if survives {
		return r.linkBack(at, n, occupant)
	}
	if n.Type() == format.Regular && !n.Contents.Restorable() {
		return Uncopied, r.whyUncopied(n)
	}
	return r.makeFile(at, n, occupant)
}

// remember notes which inode stands for an old one. A link count only ever falls with a record,
// so an inode whose state has just one name had no more at the moment.
func (r *run) remember(n *history.Node, ino format.Ino) {
	if n.Nlink > 1 {
		r.made[n.Ino], r.taken[ino] = ino, true
	}
}

// standsFor reports whether the inode that has a name has the contents that the name had. That is the same
// inode, unchanged, or one that an earlier restore has made. An inode that is older than the moment stands only for itself.
func (r *run) standsFor(a *inode.Attr, n *history.Node) (same bool, err error) {
	switch {
	case a.Ino == n.Ino:
		return n.Unchanged(r.Moment.Seq) && a.DataVersion == n.DataVersion, nil
	case a.Type() != n.Type(), a.Size != n.Size, a.Rdev != n.Rdev, a.Nlink > n.Nlink, r.taken[a.Ino], !a.Btime.After(r.Moment.Time):
		return false, nil
	case n.Nlink > 1 && n.Unchanged(r.Moment.Seq) && r.inPlace():
		return false, nil // its other names may still lead to the old inode
	case n.Type() == format.Symlink:
		target, err := r.session.Readlink(r.ctx, a.Ino)
		return target == n.Target, err
	case n.Type() != format.Regular:
		return true, nil
	case n.Contents.Kind != history.Copied:
		return n.Contents.Kind == history.Blank && a.Blocks == 0, nil
	}
	err = r.history.Read(r.ctx, r.Moment, func(view history.View) error {
		now, err := view.PresentContents(a.Ino)
		if errors.Is(err, history.ErrNoRecord) {
			return nil // it is not yet committed
		}
		// The commit may lack a later write.
		current := now.Source.Version == cmp.Or(a.Base, a.DataVersion) && (a.Base == 0 || now.Length == a.Size)
		same = current && now.Stored == n.Contents.Stored && now.Length == n.Contents.Length
		return err
	})
	return same, err
}

// survivesInTree reports whether an inode, with its old contents, can be given its name again. It cannot
// if it has only been moved out of the tree, alone or with a directory, since the two would then be one file.
func (r *run) survivesInTree(n *history.Node) (bool, error) {
	if !r.inPlace() || !n.Unchanged(r.Moment.Seq) || n.Contents.Restorable() && !r.isLinkable(n.Now) {
		return false, nil
	}
	var tenures []history.Tenure
	err := r.history.Read(r.ctx, r.Moment, func(view history.View) (err error) {
		tenures, err = view.Tenures(n.Ino)
		return err
	})
	for _, t := range tenures {
		if t.Until != 0 || err != nil {
			continue
		}
		if r.isInside(t.Dir) {
			return true, nil
		}
		if t.Since > r.Moment.Seq {
			continue
		}
		// It had this name then too. That is a hard link across the tree's edge, unless the directory has left the tree since.
		if r.OnlyMissing {
			return true, nil
		}
		var left bool
		left, err = r.wasInside(t.Dir)
		if err == nil && !left {
			return true, nil
		}
	}
	return false, err
}

// isLinkable reports whether retention, chattr and namespaces let a file have the name that is being restored.
func (r *run) isLinkable(in *inode.Inode) bool {
	here := r.toNamespace
	if r.aside.depth > 0 {
		here = r.namespaceOfPath(r.aside.places[0].dirPath)
	}
	return !in.Retention.Frozen() && in.Flags&format.Protection == 0 && r.limits.NamespaceByID[in.Namespace] == here
}

// wasInside reports whether a directory lay in the tree at the moment.
func (r *run) wasInside(dir format.Ino) (inside bool, err error) {
	if inside, known := r.formerlyInside[dir]; known {
		return inside, nil
	}
	err = r.history.Read(r.ctx, r.Moment, func(view history.View) (err error) {
		inside, err = view.IsWithin(dir, r.Tree.top().Ino)
		return err
	})
	if err == nil {
		r.formerlyInside[dir] = inside
	}
	return inside, err
}

// isInside reports whether a directory is now in the tree, or has been moved aside from it.
func (r *run) isInside(dir format.Ino) (inside bool) {
	var way []format.Ino
	for known := false; !known; {
		inside, known = r.inside[dir]
		if dir == r.topDir || dir == r.aside.top() {
			inside, known = true, true
		}
		way = append(way, dir)
		parent, err := r.session.Parent(r.ctx, dir)
		known = known || err != nil || parent == dir
		dir = parent
	}
	for _, dir := range way {
		r.inside[dir] = inside
	}
	return inside
}

func (r *run) linkBack(at slot, n *history.Node, occupant *inode.Attr) (Action, error) {
	action, err := r.link(at, n.Ino, occupant)
	if err != nil {
		return action, err
	}
	r.remember(n, n.Ino)
	if !r.OnlyMissing {
		_, err = r.update(n.Ino, n, r.attributesOf(n))
	}
	return action, err
}

func actionFor(occupant *inode.Attr) Action {
	if occupant != nil {
		return Replaced
	}
	return Created
}

func (r *run) link(at slot, ino format.Ino, occupant *inode.Attr) (Action, error) {
	err := r.displace(at, occupant)
	if err == nil && !r.DryRun {
		_, err = r.session.Link(r.ctx, ino, at.Dir, at.Name)
	}
	return actionFor(occupant), err
}

// makeFile makes a new inode.
func (r *run) makeFile(at slot, n *history.Node, occupant *inode.Attr) (Action, error) {
	action := actionFor(occupant)
	if !r.inPlace() && at.namespace != r.toNamespace {
		if err := r.permitInNamespace(at.namespace, format.ReadMeta|format.ReadData); err != nil {
			return action, err
		}
	}
	if n.Contents.Kind == history.Copied {
		lost := false
		err := r.history.Read(r.ctx, r.Moment, func(view history.View) (err error) {
			lost, err = view.IsLost(n.Contents)
			return err
		})
		if err != nil {
			return action, err
		}
		if lost {
			return Uncopied, ErrCopyGone
		}
	}
	if r.DryRun {
		return action, r.displace(at, occupant)
	}
	want := r.attributesOf(n)
	ino, err := r.makeInode(at, n, r.settable(want), func() error { return r.displace(at, occupant) })
	if errors.Is(err, syscall.EDQUOT) && r.freeQuota(at, n, occupant) {
		ino, err = r.makeInode(at, n, r.settable(want), func() error { return nil })
	}
	if errors.Is(err, copies.ErrNoCopy) {
		return Uncopied, ErrCopyGone
	} else if err != nil {
		return action, err
	}
	r.remember(n, ino)
	return action, r.checkExact(ino, n, want)
}

// freeQuota deletes the occupant ahead of time, if the quotas that lack room for both files will then have room for the old one.
func (r *run) freeQuota(at slot, n *history.Node, occupant *inode.Attr) bool {
	if occupant == nil || n.Contents.Kind != history.Copied || occupant.Nlink != 1 || occupant.UID != n.UID || occupant.GID != n.GID || !r.isSpent(occupant) {
		return false
	}
	// Asking for a block at least tells an account that is over its limit, and would stay so.
	blocks := max((n.Size+blockdev.BlockSize-1)/blockdev.BlockSize, occupant.Blocks+1) - occupant.Blocks
	return r.session.Restorer().CheckRoom(r.ctx, occupant.Ino, blocks*blockdev.BlockSize) == nil && r.discardFile(at.Place, occupant) == nil
}

// makeInode calls vacate as late as it can.
func (r *run) makeInode(at slot, n *history.Node, a attributes, vacate func() error) (format.Ino, error) {
	if n.Contents.Kind == history.Copied {
		made, err := r.session.Restorer().MakeFile(r.ctx, at.Place, fs.PastFile{
			Contents: n.Contents, Size: n.Size, Mode: a.mode, Meta: &a.Meta, Vacate: vacate, FromTrash: r.inPlace() || r.OnlyMissing,
		})
		return made.Ino, err
	}
	if err := vacate(); err != nil {
		return 0, err
	}
	f := fs.NewFile{Name: at.Name, Spec: fs.Spec{Mode: a.mode, Rdev: n.Rdev, Target: n.Target}, Meta: &a.Meta}
	if n.Type() == format.Regular {
		f.Size = n.Size
	}
	made := r.session.MakeBatch(r.ctx, at.Dir, []fs.NewFile{f})[0]
	return made.Ino, made.Err
}
