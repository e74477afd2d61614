package posix

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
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
	// DeletedDirs counts the deleted directories at the end of Path; see Grave.
	DeletedDirs int

	dir *namedDir
}

// Grave describes one of the DeletedDirs, counting from 0 for the innermost. Only an entry from Trash itself can.
func (e *TrashEntry) Grave(level int) *format.Deletion {
	dir := e.dir
	for range level {
		dir = dir.dir
	}
	return dir.grave
}

// Trash passes all that has not expired, oldest first, a page at a time.
func (fs *FS) Trash(ctx context.Context, each func([]TrashEntry) error) error {
	for from, more := (format.Key{Zone: format.ZoneTrash}), true; more; {
		var entries []TrashEntry
		var last format.Key
		err := fs.node.Complete(ctx, func(snap node.Snapshot) (err error) {
			entries, last, err = fs.trashPage(snap, from)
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

// trashPage also returns the last key that it has read, unless no more follow.
func (fs *FS) trashPage(snap node.Snapshot, from format.Key) (entries []TrashEntry, last format.Key, err error) {
	cfg, err := readConfig(snap)
	if err != nil {
		return nil, last, err
	}
	if oldest := (format.Key{Zone: format.ZoneTrash, ID: uint64(seqAgo(cfg.Trash.Keep))}); from.Less(oldest) {
		from = oldest
	}
	keys, err := indexKeys(snap, from, from.EndOfZone(), stepItems)
	if err != nil {
		return nil, last, err
	}
	if len(keys) == stepItems {
		last = keys[len(keys)-1]
	}
	names, size := newNamer(fs, snap, Caller{}), 0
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
			return nil, last, fmt.Errorf("inode %d in the trash: %w", e.Ino, err)
		}
		entries, size = append(entries, e), size+len(e.Path)
		if size >= pagePathBytes {
			return entries, k, nil
		}
	}
	return entries, last, nil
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
	var p Path
	if owner.Name == "" {
		p, err = n.path(e.Ino)
	} else {
		p, err = n.join(owner.Parent, owner.Name)
	}
	e.Path, e.dir = p.String(), p.dir
	for dir := p.dir; dir != nil && dir.grave != nil; dir = dir.dir {
		e.DeletedDirs++
	}
	return err
}
