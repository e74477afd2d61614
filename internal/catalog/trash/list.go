// Package trash lists, restores and expires the contents that had a copy when they were deleted or overwritten.
//
// Package inode puts them in the trash, in the operation that ends them.
package trash

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Table holds the contents that had a copy when they were deleted or overwritten.
type Table struct{ store *inode.Store }

// New returns the trash of a volume.
func New(store *inode.Store) *Table { return &Table{store} }

// An Entry is contents that can be restored.
type Entry struct {
	// Label is the inode that had them, and their version.
	format.Label
	// Path is the last name of a deleted file, or a name of one that was overwritten.
	Path    string
	Deleted bool
	// Trashed is when, and Expires is when garbage collection may take them.
	Trashed, Expires time.Time
	Size             uint64
	Mtime            time.Time
	Mode, UID, GID   uint32
	// FormerUID owned the file while it had these contents.
	FormerUID uint32
	// DeletedDirs counts the deleted directories at the end of Path.
	DeletedDirs int

	path changes.Path
}

// Location returns the entry's path, with what is known of the deleted directories in it. Only an entry from List has one.
func (e *Entry) Location() changes.Path { return e.path }

// List passes all that has not expired, oldest first, a page at a time.
func (c *Table) List(ctx context.Context, each func([]Entry) error) error {
	for from, more := (format.Key{Zone: format.ZoneTrash}), true; more; {
		var entries []Entry
		var last format.Key
		err := c.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) (err error) {
			entries, last, err = c.page(snap, from)
			return err
		})
		if err == nil && len(entries) > 0 {
			err = each(entries)
		}
		if err != nil {
			return err
		}
		from, more = last.Next(), last != format.Key{}
	}
	return nil
}

// page also returns the last key that it has read, unless no more follow.
func (c *Table) page(snap node.Snapshot, from format.Key) (entries []Entry, last format.Key, err error) {
	expiry, err := inode.ReadExpiry(snap)
	if err != nil {
		return nil, last, err
	}
	if oldest := (format.Key{Zone: format.ZoneTrash, ID: uint64(expiry.Before)}); from.Less(oldest) {
		from = oldest
	}
	keys, err := inode.FirstKeys(snap, from, from.EndOfZone(), inode.StepItems)
	if err != nil {
		return nil, last, err
	}
	entries, done, err := c.describeAll(snap, keys)
	if err == nil && (done < len(keys) || done == inode.StepItems) {
		last = keys[done-1]
	}
	return entries, last, err
}

// describeAll returns the entries that have not expired, for some keys of format.ZoneTrash. It stops
// early once their paths are long, and returns how many of the keys it has done.
func (c *Table) describeAll(snap node.Snapshot, keys []format.Key) (entries []Entry, done int, err error) {
	expiry, err := inode.ReadExpiry(snap)
	if err != nil {
		return nil, 0, err
	}
	names := changes.NewPathResolver(c.store, snap, inode.Caller{})
	for size := 0; done < len(keys) && size < changes.PagePathBytes; done++ {
		k := keys[done]
		if format.Seq(k.ID) < expiry.Before {
			continue
		}
		e := Entry{Label: format.Label{Ino: format.Ino(k.A), Version: format.DataVersion(k.B)}, Trashed: time.Unix(0, int64(k.ID))}
		e.Expires = e.Trashed.Add(expiry.Keep)
		t, owner, err := readTrashed(snap, e.Label)
		if errors.Is(err, ErrNotInTrash) {
			continue
		}
		if err == nil {
			err = describe(names, &e, t, owner)
		}
		if err != nil {
			return nil, 0, fmt.Errorf("inode %d in the trash: %w", e.Ino, err)
		}
		entries = append(entries, e)
		size += len(e.Path)
	}
	return entries, done, nil
}

// readTrashed returns a record, and one with the file's last or present owner and mode.
func readTrashed(r inode.Reader, l format.Label) (t, owner format.Trashed, err error) {
	t, found, err := inode.ReadTrash(r, l.Ino, l.Version)
	if err != nil || !found || t.Hidden {
		return t, owner, cmp.Or(err, ErrNotInTrash)
	}
	in, err := inode.Read(r, l.Ino)
	if err == nil && in.Nlink > 0 {
		return t, format.Trashed{Mode: in.Mode, UID: in.UID, GID: in.GID}, nil
	} else if err != nil && !errors.Is(err, syscall.ESTALE) {
		return t, owner, err
	}
	// With no name on record, as after a repair, it is root's alone.
	owner = format.Trashed{Mode: syscall.S_IFREG | 0o600, Parent: format.RootIno, Name: fmt.Sprintf("lost+found/%d", l.Ino)}
	err = inode.ScanTrash(r, l.Ino, l.Version, func(later format.Trashed) bool {
		if later.Name != "" {
			owner = later
		}
		return true
	})
	return t, owner, err
}

func describe(n *changes.PathResolver, e *Entry, t, owner format.Trashed) (err error) {
	e.Size, e.Mtime, e.Deleted, e.Mode, e.UID, e.GID = t.Size, t.Mtime, t.Name != "", owner.Mode, owner.UID, owner.GID
	e.FormerUID = t.UID
	var p changes.Path
	if owner.Name == "" {
		p, err = n.Path(e.Ino)
	} else {
		p, err = n.Join(owner.Parent, owner.Name)
	}
	e.Path, e.path = p.String(), p
	e.DeletedDirs = p.DeletedDirs()
	return err
}
