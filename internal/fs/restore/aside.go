package restore

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An aside is the folder to which a restore moves whatever is in its way, under the same paths. Nothing is deleted
// until the tree is whole, since a file that was renamed may yet be needed under its old name.
//
// Until then its name is always the same, so that the next restore takes over one that an interruption has left.
type aside struct {
	// at is the folder's place, and dirPath the path of the directory that holds it.
	at      inode.Place
	dirPath string
	// dirs is the folder, and then its directories along the names that are being restored, as far as they have been made.
	dirs []format.Ino
}

// top returns the folder, or 0 if it has not been needed.
func (a *aside) top() format.Ino {
	if len(a.dirs) == 0 {
		return 0
	}
	return a.dirs[0]
}

// leave forgets the directories below a depth.
func (a *aside) leave(depth int) { a.dirs = a.dirs[:min(len(a.dirs), depth+1)] }

var errOthersInTheWay = fmt.Errorf("another user's file has the name; ask root: %w", syscall.EACCES)

// displace frees the name that is being restored, if it has an occupant.
func (r *run) displace(at slot, occupant *inode.Attr) error {
	switch {
	case occupant == nil:
		return nil
	case !r.actor.Unrestricted() && occupant.UID != r.actor.UID:
		return errOthersInTheWay
	case r.DryRun:
		return nil
	case r.aside.top() == 0:
		if err := r.makeAside(); err != nil {
			return fmt.Errorf("make a folder for what is in the way: %w", err)
		}
	}
	for depth := len(r.aside.dirs); depth < len(r.names); depth++ {
		err := withFreeName(r.names[depth-1], func(name string) error {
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
	dir := r.aside.dirs[max(len(r.names), 1)-1]
	return withFreeName(at.Name, func(name string) error {
		return r.session.Rename(r.ctx, at.Place, inode.Place{Dir: dir, Name: name}, fs.RenameNoReplace)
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

func (r *run) asideName() string { return withSuffix(r.top.Name, ".scout-restoring") }

// asidePlaces returns where the folder may be: beside the top, or where nothing could be moved there, in it.
func (r *run) asidePlaces() (places []aside) {
	above := path.Dir(r.topPath)
	if r.top.Name != "" && r.namespaceOfPath(above) == r.toNamespace {
		places = append(places, aside{at: inode.Place{Dir: r.top.Dir, Name: r.asideName()}, dirPath: above})
	}
	if r.topDir != 0 {
		places = append(places, aside{at: inode.Place{Dir: r.topDir, Name: r.asideName()}, dirPath: r.topPath})
	}
	return places
}

// findAside takes over the folder of an earlier restore by the same user, if there is one.
func (r *run) findAside() {
	if r.OnlyMissing || !r.inPlace() || r.aside.top() != 0 {
		return
	}
	for _, p := range r.asidePlaces() {
		a, err := r.session.Lookup(r.ctx, p.at.Dir, p.at.Name)
		if err == nil && a.Type() == format.Directory && a.UID == r.actor.UID {
			p.dirs = []format.Ino{a.Ino}
			r.aside = p
			return
		}
	}
}

func (r *run) makeAside() error {
	var err error = syscall.EXDEV
	for _, p := range r.asidePlaces() {
		var a inode.Attr
		a, err = r.session.Make(r.ctx, p.at.Dir, p.at.Name, privateDirectory)
		if err == nil {
			p.dirs = []format.Ino{a.Ino}
			r.aside = p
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
	r.aside = aside{}
	final := inode.Place{Dir: a.at.Dir}
	err := withFreeName(withSuffix(r.top.Name, ".displaced-"+time.Now().Format("20060102-150405")), func(name string) error {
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
		err = r.session.Restorer().Discard(r.ctx, at)
	default:
		if err := r.discardEntries(a.Ino, names); err != nil {
			return err
		}
		err = r.session.Rmdir(r.ctx, at.Dir, at.Name)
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
