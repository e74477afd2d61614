// Package pathwalk follows paths from the root of a volume, a name at a time.
//
// It checks no permissions itself. Each step is a call of a [Tree], such as an fs.Session,
// which checks it. A walk is not atomic: names may change between its steps, as in a kernel.
package pathwalk

import (
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Tree is the calls that a walk makes. An fs.Session is one.
// The functions take it as a type parameter, so that passing a Session allocates nothing.
type Tree interface {
	Stat(ctx context.Context, ino format.Ino) (inode.Attr, error)
	Lookup(ctx context.Context, dir format.Ino, name string) (inode.Attr, error)
	LookupName(ctx context.Context, dir format.Ino, name string) (format.Dirent, error)
	Readlink(ctx context.Context, ino format.Ino) (string, error)
}

// Walk follows the names of a path from the root, and no symlink. It returns what the last step found.
func Walk(path string, step func(dir format.Ino, name string) (format.Ino, error)) (at format.Ino, err error) {
	at = format.RootIno
	for name := range inode.PathNames(path) {
		at, err = step(at, name)
		if err != nil {
			return 0, err
		}
	}
	return at, nil
}

// Resolve returns the attributes of what a path names. It follows no symlink, and gives EINVAL for "..".
func Resolve[T Tree](ctx context.Context, t T, path string) (a inode.Attr, err error) {
	_, err = Walk(path, func(dir format.Ino, name string) (_ format.Ino, err error) {
		a, err = t.Lookup(ctx, dir, name)
		return a.Ino, err
	})
	if err == nil && a.Ino == 0 {
		return t.Stat(ctx, format.RootIno)
	}
	return a, err
}

// ResolveIno is Resolve for a caller that needs no attributes. It does not lock the last inode.
func ResolveIno[T Tree](ctx context.Context, t T, path string) (format.Ino, error) {
	return Walk(path, func(dir format.Ino, name string) (format.Ino, error) {
		e, err := t.LookupName(ctx, dir, name)
		return e.Ino, err
	})
}

// maxSymlinks is how many symlinks one path may pass through, as in Linux.
const maxSymlinks = 40

// Following says what becomes of a symlink that is a path's last name.
type Following bool

// The two ways to treat it.
const (
	Follow   Following = true
	NoFollow Following = false
)

// A Location is where a path leads.
type Location struct {
	// Place has no Name if the path ends in the root, "." or "..".
	inode.Place
	// Attr is zero if the directory lacks the name.
	Attr inode.Attr
	// WantsDir is set if the path ends in a slash.
	WantsDir bool
}

// Exists reports whether the path names a file.
func (l *Location) Exists() bool { return l.Attr.Ino != 0 }

// Locate follows a path as the kernel would, with its symlinks and "..". Only the last name may
// be missing. A path that would leave the volume gives EXDEV.
func Locate[T Tree](ctx context.Context, t T, path string, last Following) (Location, error) {
	return locate(ctx, t, path, last, false)
}

// LocateDirectory returns the directory that a path names. It does not lock it, so nodes can go on sharing it.
func LocateDirectory[T Tree](ctx context.Context, t T, path string) (format.Ino, error) {
	l, err := locate(ctx, t, path, Follow, true)
	switch {
	case err != nil:
		return 0, err
	case !l.Exists():
		return 0, syscall.ENOENT
	case l.Attr.Type() != format.Directory:
		return 0, syscall.ENOTDIR
	}
	return l.Attr.Ino, nil
}

// step looks up a name. If passing, it leaves out all attributes of a directory but its number and type.
func step[T Tree](ctx context.Context, t T, at inode.Place, passing bool) (inode.Attr, error) {
	if passing {
		e, err := t.LookupName(ctx, at.Dir, at.Name)
		if err != nil || e.Type == format.Directory {
			return inode.Attr{Ino: e.Ino, Mode: uint32(e.Type)}, err
		}
	}
	return t.Lookup(ctx, at.Dir, at.Name)
}

// locate is Locate. With passLast it treats the last name as it does the directories on the way.
func locate[T Tree](ctx context.Context, t T, path string, last Following, passLast bool) (l Location, err error) {
	if path == "" {
		return l, syscall.ENOENT
	}
	dirs := []format.Ino{format.RootIno} // from the root to here, for ".."
	for links := 0; ; {
		name, rest, slash := strings.Cut(strings.TrimLeft(path, "/"), "/")
		l.Place = inode.Place{Dir: dirs[len(dirs)-1], Name: name}
		path = strings.TrimLeft(rest, "/")
		l.WantsDir = l.WantsDir || slash && path == ""
		switch name {
		case "..":
			dirs = dirs[:len(dirs)-1]
			if len(dirs) == 0 {
				return l, syscall.EXDEV
			}
			fallthrough
		case ".", "":
			if path != "" {
				continue
			}
			l.Place = inode.Place{}
			l.Attr, err = t.Stat(ctx, dirs[len(dirs)-1])
			return l, err
		}
		l.Attr, err = step(ctx, t, l.Place, passLast || path != "")
		switch {
		case errors.Is(err, syscall.ENOENT) && path == "":
			return l, nil
		case err != nil:
			return l, err
		case l.Attr.Type() == format.Symlink && (path != "" || last == Follow):
			links++
			if links > maxSymlinks {
				return l, syscall.ELOOP
			}
			path, err = expandSymlink(ctx, t, l.Attr.Ino, path)
			if err != nil {
				return l, err
			}
		case l.Attr.Type() != format.Directory && (path != "" || l.WantsDir):
			return l, syscall.ENOTDIR
		case path == "":
			return l, nil
		default:
			dirs = append(dirs, l.Attr.Ino)
		}
	}
}

// expandSymlink puts a symlink's target before the rest of a path.
func expandSymlink[T Tree](ctx context.Context, t T, link format.Ino, rest string) (string, error) {
	switch target, err := t.Readlink(ctx, link); {
	case err != nil:
		return "", err
	case strings.HasPrefix(target, "/"):
		return "", syscall.EXDEV // on a mount, it starts at the host's root
	case rest == "":
		return target, nil
	default:
		return target + "/" + rest, nil
	}
}
