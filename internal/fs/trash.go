package fs

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/catalog/trash"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A UserTrash is the trash as the caller of one Session may use it.
type UserTrash struct{ session Session }

// Trash returns the calls that list and restore deleted and overwritten contents.
func (s Session) Trash() UserTrash { return UserTrash{s} }

// List passes what the caller may restore at or below a path from the root, oldest first,
// a page at a time. That is the contents that were and are the caller's, in directories that
// it may search. An unrestricted caller is bound only by namespaces.
func (t UserTrash) List(ctx context.Context, below string, each func([]trash.Entry) error) error {
	prefix := strings.TrimPrefix(path.Clean("/"+below)+"/", "//")
	isBelow := func(e *trash.Entry) bool { return strings.HasPrefix("/"+e.Path+"/", prefix) }
	return t.search(ctx, trash.Scope{Paths: []string{below}, Below: true}, isBelow, each)
}

// Search is List for a scope. It may also pass entries from outside that, so the caller must test their paths.
func (t UserTrash) Search(ctx context.Context, scope trash.Scope, each func([]trash.Entry) error) error {
	return t.search(ctx, scope, func(*trash.Entry) bool { return true }, each)
}

func (t UserTrash) search(ctx context.Context, scope trash.Scope, wanted func(*trash.Entry) bool, each func([]trash.Entry) error) error {
	if err := t.session.actor.Check(); err != nil {
		return err
	}
	return t.session.files.trash.Search(ctx, scope, func(page []trash.Entry) error {
		page, err := t.visible(ctx, slices.DeleteFunc(page, func(e trash.Entry) bool { return !wanted(&e) }))
		if err != nil {
			return err
		}
		return each(page)
	})
}

func (t UserTrash) visible(ctx context.Context, page []trash.Entry) (visible []trash.Entry, err error) {
	who := t.session.actor
	if who.Unrestricted() && who.Purpose == inode.Maintenance {
		return page, nil
	}
	barred := map[string]bool{}
	for _, e := range page {
		if !who.Unrestricted() && (e.UID != who.UID || e.FormerUID != who.UID) {
			continue
		}
		dir := path.Dir(e.Path)
		if _, known := barred[dir]; !known {
			_, err := pathwalk.Resolve(ctx, t.session, e.Path)
			if _, refusal := errors.AsType[syscall.Errno](err); err != nil && !refusal {
				return nil, err
			}
			barred[dir] = errors.Is(err, syscall.EACCES)
		}
		if !barred[dir] {
			visible = append(visible, e)
		}
	}
	return visible, nil
}

// Restore is RestoreAt for a path from the root. It makes the directories that are missing.
func (t UserTrash) Restore(ctx context.Context, e *trash.Entry, to string) error {
	dir, name := path.Split(path.Clean("/" + to))
	level := strings.Count(dir, "/") - 1 // how many directories lie between the root and the file
	parent, err := pathwalk.Walk(dir, func(dir format.Ino, name string) (format.Ino, error) {
		level--
		a, err := t.session.Lookup(ctx, dir, name)
		if errors.Is(err, syscall.ENOENT) {
			a, err = t.remake(ctx, inode.Place{Dir: dir, Name: name}, e, level)
		}
		return a.Ino, err
	})
	if err != nil {
		return err
	}
	_, err = t.RestoreAt(ctx, e, inode.Place{Dir: parent, Name: name})
	return err
}

// remake makes a missing directory, some levels above an entry's own. For an unrestricted caller it gets
// its old owner and mode if those are known, and is otherwise private to the file's owner.
func (t UserTrash) remake(ctx context.Context, at inode.Place, e *trash.Entry, level int) (inode.Attr, error) {
	mode, uid, gid := uint32(0o700), e.UID, e.GID
	if level < e.DeletedDirs {
		was := e.Location().DeletedDir(level)
		mode, uid, gid = was.Mode&0o7777, was.UID, was.GID
	}
	if t.session.actor.Unrestricted() {
		return makeDirectoryFor(ctx, t.session, uid, gid, at, mode)
	}
	return t.session.Make(ctx, at.Dir, at.Name, Spec{Mode: syscall.S_IFDIR | mode | syscall.S_IRWXU})
}

// RestoreAt makes a new, offline file of an entry from List, and takes that out of the
// trash. It moves no data and needs no agent. It returns EEXIST if the name is taken.
// It needs the permissions to create a file there, and to read it if it leaves a namespace.
func (t UserTrash) RestoreAt(ctx context.Context, from *trash.Entry, to inode.Place) (a inode.Attr, err error) {
	s := t.session
	if err := s.Access(ctx, to.Dir, inode.MayWrite|inode.MayExecute); err != nil {
		return a, err
	}
	if _, err := s.Lookup(ctx, to.Dir, to.Name); !errors.Is(err, syscall.ENOENT) {
		return a, cmp.Or(err, error(syscall.EEXIST))
	}
	if err := t.permitRestore(ctx, from.Path, to.Dir); err != nil {
		return a, err
	}
	defer s.invalidate(to.Dir)
	// The file is root's until it gets its old owner, so that it does not count toward the caller's quota.
	f, _, err := s.files.Session(inode.Caller{}, s.actor.Purpose).Create(ctx, to.Dir, "", Spec{})
	if err != nil {
		return a, err
	}
	defer func() { err = errors.Join(err, f.Close(context.WithoutCancel(ctx))) }()
	return s.files.trash.Restore(ctx, from.Label, f.ino, to)
}

// permitRestore lets contents leave their namespace only if they could have been copied out of it.
func (t UserTrash) permitRestore(ctx context.Context, path string, dir format.Ino) error {
	return t.session.store.DoAs(ctx, t.session.actor, node.Reading, func(o inode.Op) error {
		d, err := o.Load(dir, lock.Read)
		if err != nil {
			return err
		}
		l, err := o.Limits()
		if err != nil {
			return err
		}
		for _, ns := range l.Namespaces {
			if strings.HasPrefix(path, ns.Path+"/") && ns.ID != d.Namespace {
				return o.Permit(&inode.Inode{Inode: format.Inode{Namespace: ns.ID}}, format.ReadMeta|format.ReadData)
			}
		}
		return nil
	})
}
