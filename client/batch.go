package client

import (
	"cmp"
	"context"
	"io/fs"
	"maps"
	"math"
	"path"
	"slices"
	"syscall"
	"time"

	vfs "github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A NewFile is a file of any type, with all that it will hold.
type NewFile struct {
	// Name is one name, not a path.
	Name string
	// Mode has the type and the permissions.
	Mode fs.FileMode
	// Data is the contents of a regular file: up to 8 MiB. More gives [syscall.EFBIG].
	Data []byte
	// Target is that of a symlink.
	Target string
	// Rdev is the number of a device, as st_rdev.
	Rdev uint64
	// Meta, if set, makes the file an exact copy: no umask applies, and no ACL is inherited.
	Meta *Meta
	// Replace takes the name from anything but a directory. Without it, a name in use gives [fs.ErrExist].
	Replace bool
}

// Meta is what a copy keeps of a file, beside its mode. What is nil or zero is as for any new file.
type Meta struct {
	UID, GID     *uint32
	Atime, Mtime time.Time
	// Xattrs is extended attributes and ACLs, by name: up to 1 MiB in all.
	Xattrs map[string][]byte
}

// MakeBatch makes files in one directory, in order, and several times faster than
// a call for each. Some hundreds at a time is enough for that. Each file appears
// with its contents and attributes or not at all, also across a crash.
//
// It returns the files' inode numbers. If some of them fail, theirs are 0, the
// others are made all the same, and the error is a [*BatchError].
func (c *Client) MakeBatch(ctx context.Context, dir string, files []NewFile) (inos []Ino, err error) {
	batch := make([]vfs.NewFile, len(files))
	for i := range files {
		files[i].convert(&batch[i], c.umask)
	}
	var failed BatchError
	err = c.do(ctx, func(ctx context.Context) error {
		var into format.Ino
		err := retryIfStale(func() (err error) {
			into, err = pathwalk.LocateDirectory(ctx, c.session, dir)
			return err
		})
		if err != nil {
			return err
		}
		inos = make([]Ino, len(files))
		for i, made := range c.session.MakeBatch(ctx, into, batch) {
			inos[i] = Ino(made.Ino)
			if made.Err != nil {
				inos[i] = 0
				failed.add(i, len(files), pathError("create", path.Join(dir, files[i].Name), publicError(ctx, made.Err)))
			}
		}
		return nil
	})
	return inos, cmp.Or(pathError("makebatch", dir, err), failed.orNil())
}

func (f *NewFile) convert(to *vfs.NewFile, umask uint32) {
	to.Name, to.Data, to.Replace = f.Name, f.Data, f.Replace
	to.Spec = vfs.Spec{Mode: unixMode(f.Mode), Umask: umask, Rdev: uint32(f.Rdev), Target: f.Target}
	if f.Mode.Type() == fs.ModeSymlink {
		to.Mode = syscall.S_IFLNK | 0o777
	}
	if f.Rdev > math.MaxUint32 || f.Rdev != 0 && f.Mode&fs.ModeDevice == 0 {
		to.Mode = unixMode(fs.ModeIrregular) // so that this file alone is refused
	}
	if f.Meta != nil {
		to.Meta = f.Meta.convert()
	}
}

func (m *Meta) convert() *vfs.Meta {
	keep, now := new(uint32(vfs.KeepID)), time.Now()
	to := &vfs.Meta{UID: *cmp.Or(m.UID, keep), GID: *cmp.Or(m.GID, keep), Atime: timeOr(m.Atime, now), Mtime: timeOr(m.Mtime, now)}
	for _, name := range slices.Sorted(maps.Keys(m.Xattrs)) {
		to.Xattrs = append(to.Xattrs, format.Xattr{Name: name, Value: m.Xattrs[name]})
	}
	return to
}

func timeOr(t, otherwise time.Time) time.Time {
	if t.IsZero() {
		return otherwise
	}
	return t
}
