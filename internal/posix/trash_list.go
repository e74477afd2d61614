package posix

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/node"
)

// A TrashEntry is contents that can be restored.
type TrashEntry struct {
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
	// Graves is the deleted directories at the end of Path, innermost first.
	Graves []format.Deletion
}

// Trash passes all that has not expired, oldest first, a page at a time.
func (fs *FS) Trash(ctx context.Context, each func([]TrashEntry) error) error {
	for from, more := (format.Key{Zone: format.ZoneTrash}), true; more; {
		var entries []TrashEntry
		var keys []format.Key
		err := fs.node.Complete(ctx, func(snap node.Snapshot) (err error) {
			entries, keys, err = fs.trashPage(snap, from)
			return err
		})
		if err == nil && len(entries) > 0 {
			err = each(entries)
		}
		if err != nil {
			return err
		}
		if more = len(keys) == stepItems; more {
			from = keys[len(keys)-1].Next()
		}
	}
	return nil
}

func (fs *FS) trashPage(snap node.Snapshot, from format.Key) (entries []TrashEntry, keys []format.Key, err error) {
	cfg, err := readConfig(snap)
	if err != nil {
		return nil, nil, err
	}
	if oldest := (format.Key{Zone: format.ZoneTrash, ID: uint64(seqAgo(cfg.Trash.Keep))}); from.Less(oldest) {
		from = oldest
	}
	if keys, err = indexKeys(snap, from, from.EndOfZone(), stepItems); err != nil {
		return nil, nil, err
	}
	names := newNamer(fs, snap, Caller{})
	for _, k := range keys {
		e := TrashEntry{Label: format.Label{Ino: Ino(k.A), Version: format.DataVersion(k.B)}, Trashed: time.Unix(0, int64(k.ID))}
		e.Expires = e.Trashed.Add(cfg.Trash.Keep)
		t, owner, err := readTrashed(snap, e.Label)
		if errors.Is(err, ErrNotInTrash) {
			continue
		}
		if err == nil {
			err = names.describe(&e, t, owner)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("inode %d in the trash: %w", e.Ino, err)
		}
		entries = append(entries, e)
	}
	return entries, keys, nil
}

// readTrashed returns a record, and one with the file's last or present owner and mode.
func readTrashed(r reader, l format.Label) (t, owner format.Trashed, err error) {
	t, found, err := readTrash(r, l.Ino, l.Version)
	if err != nil || !found || t.Hidden {
		return t, owner, cmp.Or(err, ErrNotInTrash)
	}
	in, err := readInode(r, l.Ino)
	if err == nil && in.Nlink > 0 {
		return t, format.Trashed{Mode: in.Mode, UID: in.UID, GID: in.GID}, nil
	} else if err != nil && !errors.Is(err, syscall.ESTALE) {
		return t, owner, err
	}
	// With no name on record, as after a repair, it is root's alone.
	owner = format.Trashed{Mode: syscall.S_IFREG | 0o600, Parent: format.RootIno, Name: fmt.Sprintf("lost+found/%d", l.Ino)}
	err = scanTrash(r, l.Ino, l.Version, func(later format.Trashed) bool {
		if later.Name != "" {
			owner = later
		}
		return true
	})
	return t, owner, err
}

func (n *namer) describe(e *TrashEntry, t, owner format.Trashed) (err error) {
	e.Size, e.Mtime, e.Deleted, e.Mode, e.UID, e.GID = t.Size, t.Mtime, t.Name != "", owner.Mode, owner.UID, owner.GID
	e.FormerUID = t.UID
	var p prefix
	if owner.Name == "" {
		p, err = n.path(e.Ino)
	} else {
		p, err = n.join(owner.Parent, owner.Name)
	}
	e.Path = p.path
	for dir := owner.Parent; err == nil && n.graves[dir].Parent != 0 && len(e.Graves) < len(n.graves); dir = n.graves[dir].Parent {
		e.Graves = append(e.Graves, n.graves[dir])
	}
	return err
}
