package restore

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An aside is the folder to which a restore moves whatever is in its way, under the same paths. Nothing in it is deleted
// until the tree is whole, since a file that was renamed may yet be needed under its old name.
//
// Until then its name is always the same, so that the next restore takes over one that an interruption has left.
// No name can leave a namespace, so each namespace in the tree has such a folder of its own.
type aside struct {
	// depth is how many names lead from the top to the part of the tree that the folder serves, and stem is the name of that part.
	depth int
	stem  string
	// places is where the folder may be, best first.
	places []asidePlace

	asidePlace
	// dirs is the folder, and then its directories along the names that are being restored, as far as they have been made.
	dirs []format.Ino
}

// AsideSuffix ends the name of the folder that holds what is in the way while a restore runs.
const AsideSuffix = ".scout-restoring"

type asidePlace struct {
	// at is the folder's place, and dirPath the path of the directory that holds it.
	at      inode.Place
	dirPath string
}

func (a *aside) name() string { return withSuffix(a.stem, AsideSuffix) }

// allowIn adds a directory in which the folder may be.
func (a *aside) allowIn(dir format.Ino, dirPath string) {
	a.places = append(a.places, asidePlace{inode.Place{Dir: dir, Name: a.name()}, dirPath})
}

// top returns the folder, or 0 if it has not been needed.
func (a *aside) top() format.Ino {
	if len(a.dirs) == 0 {
		return 0
	}
	return a.dirs[0]
}

// leave forgets the directories below a depth.
func (a *aside) leave(depth int) { a.dirs = a.dirs[:min(len(a.dirs), depth-a.depth+1)] }

var errOthersInTheWay = fmt.Errorf("another user's file has the name; ask root: %w", syscall.EACCES)

// displace frees the name that is being restored, if it has an occupant.
func (r *run) displace(at slot, occupant *inode.Attr) error {
	switch {
	case occupant == nil:
		return nil
	case !r.actor.Unrestricted() && occupant.UID != r.actor.UID:
		return errOthersInTheWay
	case r.DryRun:
		return r.session.Restorer().PermitMove(r.ctx, at.Place)
	case r.isSpent(occupant) && r.discardFile(at.Place, occupant) == nil:
		return nil
	case r.aside.top() == 0:
		if err := r.makeAside(); err != nil {
			return fmt.Errorf("make a folder for what is in the way: %w", err)
		}
	}
	names := r.names[r.aside.depth:]
	for depth := len(r.aside.dirs); depth < len(names); depth++ {
		err := withFreeName(names[depth-1], func(name string) error {
			a, err := r.session.Make(r.ctx, r.aside.dirs[depth-1], name, privateDirectory)
			if err == nil {
				r.aside.dirs = append(r.aside.dirs, a.Ino)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	opened, err := r.openToOwner(occupant)
	if err != nil {
		return err
	}
	dir := r.aside.dirs[max(len(names), 1)-1]
	err = withFreeName(at.Name, func(name string) error {
		return r.session.Rename(r.ctx, at.Place, inode.Place{Dir: dir, Name: name}, fs.RenameNoReplace)
	})
	if err != nil && opened {
		_, undoErr := r.session.SetAttr(r.ctx, occupant.Ino, fs.AttrChange{Mode: &occupant.Mode})
		return errors.Join(err, undoErr)
	}
	return err
}

// isSpent reports whether a file is one that no name of the moment can need. Such a file is deleted
// where it is, so that quotas need no room for both the old tree and the new, and the trash shows its true path.
func (r *run) isSpent(a *inode.Attr) bool {
	if a.Type() != format.Regular {
		return false
	}
	needed := true
	err := r.history.Read(r.ctx, r.Moment, func(view history.View) (err error) {
		needed, err = view.Existed(a.Ino)
		if err != nil || !needed {
			return err
		}
		n, err := view.Node(a.Ino)
		needed = err != nil || n.Unchanged(r.Moment.Seq)
		return err
	})
	return err == nil && !needed
}

var (
	errNoTrash  = errors.New("[trash] keep is 0, so it could not be had back")
	errCopyLost = errors.New("its archive copy is lost")
)

func (r *run) discardFile(at inode.Place, a *inode.Attr) error {
	if err := r.checkKept(a); err != nil {
		return err
	}
	return r.session.Restorer().Discard(r.ctx, at, false)
}

// checkKept returns why a file's copies could not give it back, if it were deleted.
func (r *run) checkKept(a *inode.Attr) error {
	switch {
	case a.Type() != format.Regular || a.Nlink != 1 || a.Blocks == 0:
		return nil
	case !r.CanUndo():
		return errNoTrash
	}
	return r.history.Read(r.ctx, r.Moment, func(view history.View) error {
		contents, err := view.PresentContents(a.Ino)
		if errors.Is(err, history.ErrNoRecord) {
			return nil // it is not yet committed, and so has no copy that a scrub has seen
		} else if err != nil {
			return err
		}
		lost, err := view.IsLost(contents)
		if lost {
			return errCopyLost
		}
		return err
	})
}

var privateDirectory = fs.Spec{Mode: syscall.S_IFDIR | 0o700}

// maxStem leaves room in a name for any suffix here.
const maxStem = format.MaxName - 48

func withSuffix(name, suffix string) string { return name[:min(len(name), maxStem)] + suffix }

// withFreeName calls use with a name, and for as long as that gives EEXIST, with numbered ones.
func withFreeName(name string, use func(string) error) error {
	err := use(name)
	for number := 2; errors.Is(err, syscall.EEXIST); number++ {
		err = use(withSuffix(name, fmt.Sprint("~", number)))
	}
	return err
}

// planAside puts the folder beside the top, if names can be moved there.
func (r *run) planAside() {
	r.aside = aside{stem: r.top.Name}
	above := path.Dir(r.topPath)
	if r.top.Name != "" && r.namespaceOfPath(above) == r.toNamespace {
		r.aside.allowIn(r.top.Dir, above)
		r.findAside()
	}
}

// isAtAsideDepth reports whether the name that is being restored is the part of the tree that the folder serves.
func (r *run) isAtAsideDepth() bool { return len(r.names) == r.aside.depth }

// findAside takes over the folder of an earlier restore by the same user, if there is one.
func (r *run) findAside() {
	if r.OnlyMissing || !r.inPlace() || r.aside.top() != 0 {
		return
	}
	for _, p := range r.aside.places {
		a, err := r.session.Lookup(r.ctx, p.at.Dir, p.at.Name)
		if err == nil && a.Type() == format.Directory && a.UID == r.actor.UID {
			r.aside.asidePlace, r.aside.dirs = p, []format.Ino{a.Ino}
			return
		}
	}
}

func (r *run) makeAside() error {
	var err error = syscall.EXDEV
	for _, p := range r.aside.places {
		var a inode.Attr
		a, err = r.session.Make(r.ctx, p.at.Dir, p.at.Name, privateDirectory)
		if err == nil {
			r.aside.asidePlace, r.aside.dirs = p, []format.Ino{a.Ino}
			break
		}
	}
	return err
}

// clearAside deletes all that the history could give back. It reports the rest, and gives the folder a name that says so.
func (r *run) clearAside() error {
	a := r.aside
	if a.top() == 0 || r.DryRun {
		return nil
	}
	r.aside.dirs = nil
	final := inode.Place{Dir: a.at.Dir}
	err := withFreeName(withSuffix(a.stem, ".displaced-"+time.Now().Format("20060102-150405")), func(name string) error {
		final.Name = name
		_, err := r.session.LookupName(r.ctx, final.Dir, name)
		return cmp.Or(err, error(syscall.EEXIST))
	})
	if !errors.Is(err, syscall.ENOENT) {
		return err
	}
	if err := r.discard(a.at, []string{a.dirPath, final.Name}); err != nil {
		return err
	}
	err = r.session.Rename(r.ctx, a.at, final, fs.RenameNoReplace)
	if err != nil && !errors.Is(err, syscall.ENOENT) {
		return fmt.Errorf("what was in the way is still in %s: %w", path.Join(a.dirPath, a.at.Name), err)
	}
	return nil
}

// discard deletes one name that is aside, whose path from the root is some names.
func (r *run) discard(at inode.Place, names []string) error {
	a, err := r.session.Lookup(r.ctx, at.Dir, at.Name)
	switch {
	case err != nil:
	case !r.actor.Unrestricted() && a.UID != r.actor.UID:
		err = errors.New("it is another user's")
	case a.Type() != format.Directory:
		err = r.discardFile(at, &a)
	default:
		_, _ = r.openToOwner(&a) // if it stays shut, what is in it is reported
		if err := r.discardEntries(a.Ino, names); err != nil {
			return err
		}
		err = r.session.Restorer().Discard(r.ctx, at, true)
	}
	if err == nil || errors.Is(err, syscall.ENOTEMPTY) || errors.Is(err, syscall.ENOENT) {
		return nil
	}
	return r.report(Outcome{Below: path.Join(names...), Action: SetAside, Type: a.Type(), Size: a.Size, Err: err})
}

func (r *run) discardEntries(dir format.Ino, names []string) error {
	for after := uint64(0); ; {
		entries, err := r.session.ReadDir(r.ctx, dir, after, listPage)
		if err != nil {
			return r.report(Outcome{Below: path.Join(names...), Action: SetAside, Type: format.Directory, Err: err})
		}
		for _, e := range entries {
			if err := r.discard(inode.Place{Dir: dir, Name: e.Name}, append(names, e.Name)); err != nil {
				return err
			}
			after = e.Pos
		}
		if len(entries) == 0 {
			return nil
		}
	}
}
