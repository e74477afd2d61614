package volumetree

import (
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A cursor remembers the directory of the last path, for the length of one call.
type cursor struct {
	*Tree
	dir string
	ino format.Ino
}

// seek returns a path's last name in its directory, if the user may search all above that.
func (c *cursor) seek(path string) (inode.Place, error) {
	parent, name := tree.Split(path)
	if len(path) > tree.MaxPath {
		return inode.Place{}, syscall.ENAMETOOLONG
	}
	if c.ino == 0 || parent != c.dir {
		ino, err := pathwalk.ResolveIno(c.ctx, c.session, parent)
		if err != nil {
			return inode.Place{}, err
		}
		c.dir, c.ino = parent, ino
	}
	return inode.Place{Dir: c.ino, Name: name}, nil
}

// resolve returns the inode that a path names.
func (c *cursor) resolve(path string) (format.Ino, error) {
	at, err := c.seek(path)
	if err != nil || path == "" {
		return at.Dir, err
	}
	e, err := c.session.LookupName(c.ctx, at.Dir, at.Name)
	return e.Ino, err
}
