package client

import (
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/core"
)

// maxSymlinks is how many symlinks one path may pass through, as in Linux.
const maxSymlinks = 40

// following says what becomes of a symlink that is a path's last name.
type following bool

const (
	follow   following = true
	noFollow following = false
)

// A spot is where a path leads.
type spot struct {
	// Place has no Name if the path ends in the root, "." or "..".
	core.Place
	// attr is zero if the directory lacks the name.
	attr core.Attr
	// wantsDir is set if the path ends in a slash.
	wantsDir bool
}

func (s *spot) exists() bool { return s.attr.Ino != 0 }

// locate follows a path, of which only the last name may be missing.
func (c *Client) locate(ctx context.Context, path string, last following) (s spot, err error) {
	if path == "" {
		return s, syscall.ENOENT
	}
	dirs := []core.Ino{core.Root} // from the root to here, for ".."
	for links := 0; ; {
		var rest string
		var slash bool
		s.Name, rest, slash = strings.Cut(strings.TrimLeft(path, "/"), "/")
		s.Dir, path = dirs[len(dirs)-1], strings.TrimLeft(rest, "/")
		s.wantsDir = s.wantsDir || slash && path == ""
		switch s.Name {
		case "..":
			if dirs = dirs[:len(dirs)-1]; len(dirs) == 0 {
				return s, syscall.EXDEV
			}
			fallthrough
		case ".", "":
			if path != "" {
				continue
			}
			s.Place = core.Place{}
			s.attr, err = c.core.Stat(ctx, dirs[len(dirs)-1])
			return s, err
		}
		s.attr, err = c.core.Lookup(ctx, s.Dir, s.Name)
		switch {
		case errors.Is(err, syscall.ENOENT) && path == "":
			return s, nil
		case err != nil:
			return s, err
		case s.attr.Type() == core.Symlink && (path != "" || last == follow):
			links++
			if links > maxSymlinks {
				return s, syscall.ELOOP
			}
			if path, err = c.through(ctx, s.attr.Ino, path); err != nil {
				return s, err
			}
		case s.attr.Type() != core.Directory && (path != "" || s.wantsDir):
			return s, syscall.ENOTDIR
		case path == "":
			return s, nil
		default:
			dirs = append(dirs, s.attr.Ino)
		}
	}
}

// through puts a symlink's target before the rest of a path.
func (c *Client) through(ctx context.Context, link core.Ino, rest string) (string, error) {
	switch target, err := c.core.Readlink(ctx, link); {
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

// find returns the attributes of what a path names.
func (c *Client) find(ctx context.Context, path string, last following) (core.Attr, error) {
	s, err := c.locate(ctx, path, last || following(strings.HasSuffix(path, "/")))
	if err == nil && !s.exists() {
		err = syscall.ENOENT
	}
	return s.attr, err
}

// vacancy returns the place of a path that must not exist yet.
func (c *Client) vacancy(ctx context.Context, path string, forDir bool) (core.Place, error) {
	s, err := c.locate(ctx, path, noFollow)
	switch {
	case s.exists() && (err == nil || s.wantsDir && errors.Is(err, syscall.ENOTDIR)):
		err = syscall.EEXIST
	case err == nil && s.wantsDir && !forDir:
		err = syscall.ENOENT
	}
	return s.Place, err
}

// onFile runs a call on a file that exists.
func (c *Client) onFile(ctx context.Context, op, path string, last following, call func(context.Context, *core.Attr) error) error {
	return pathError(op, path, c.do(ctx, func(ctx context.Context) error {
		return again(func() error {
			a, err := c.find(ctx, path, last)
			if err != nil {
				return err
			}
			return call(ctx, &a)
		})
	}))
}

// again repeats a call whose file went between the lookup and its use. A name
// that a rename replaces must never seem to be missing.
func again(call func() error) error {
	for {
		if err := call(); !errors.Is(err, syscall.ESTALE) {
			return err
		}
	}
}
