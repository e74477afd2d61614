package restore

import (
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
type aside struct {
	// at is the folder's place, and path its path from the root.
	at   inode.Place
	path string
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
		a, err := r.session.Make(r.ctx, r.aside.dirs[depth-1], r.names[depth-1], fs.Spec{Mode: syscall.S_IFDIR | 0o700})
		if err != nil {
			return err
		}
		r.aside.dirs = append(r.aside.dirs, a.Ino)
	}
	dir := r.aside.dirs[max(len(r.names), 1)-1]
	return r.session.Rename(r.ctx, at.Place, inode.Place{Dir: dir, Name: at.Name}, fs.RenameNoReplace)
}

// makeAside puts the folder beside the top, or where nothing could be moved there, in it.
func (r *run) makeAside() error {
	const room = format.MaxName - 48
	stem := r.top.Name[:min(len(r.top.Name), room)] + ".displaced-" + time.Now().Format("20060102-150405")
	beside := r.top.Name != "" && r.namespaceOfPath(path.Dir(r.topPath)) == r.toNamespace
	if beside {
		err := r.makeAsideIn(r.top.Dir, path.Dir(r.topPath), stem)
		if r.topDir == 0 || !errors.Is(err, syscall.EACCES) && !errors.Is(err, syscall.EPERM) {
			return err
		}
	}
	return r.makeAsideIn(r.topDir, r.topPath, stem)
}

func (r *run) makeAsideIn(dir format.Ino, dirPath, stem string) error {
	for try, name := 1, stem; ; try++ {
		a, err := r.session.Make(r.ctx, dir, name, fs.Spec{Mode: syscall.S_IFDIR | 0o700})
		if err == nil {
			r.aside = aside{at: inode.Place{Dir: dir, Name: name}, path: path.Join(dirPath, name), dirs: []format.Ino{a.Ino}}
		}
		if !errors.Is(err, syscall.EEXIST) {
			return err
		}
		name = fmt.Sprintf("%s-%d", stem, try+1)
	}
}

// clearAside deletes all that the history could give back, and reports the rest.
func (r *run) clearAside() error {
	if r.aside.top() == 0 {
		return nil
	}
	a := r.aside
	r.aside = aside{}
	return r.discard(a.at, []string{a.path})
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
