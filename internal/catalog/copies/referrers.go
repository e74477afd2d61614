package copies

import (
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

// A Referrer is one version of a file, with a part that it has in some object.
type Referrer struct {
	Ino  format.Ino
	Part format.Part
	// Path is one of its names, or the last that it had; empty if none is known.
	Path changes.Path
	// Trash means that the version has been deleted or overwritten, and no file relies on it.
	Trash bool
	// Base means that the version is the base of a cut file.
	Base bool
	// Online means that the device has all that the file needs of the version. Copies is the other repos that have the version.
	Online bool
	Copies []string
	// Cut is set if the version is a cut file's current one.
	Cut format.Truncation

	Size           uint64
	Mode, UID, GID uint32
	Mtime          time.Time
	// Changed is the version's place in the index of data changes, if it has one.
	Changed format.Seq
}

// Referrers describes all that refers to an object, in the order of its entries.
func (c *Table) Referrers(ctx context.Context, id format.ObjectID) (referrers []Referrer, err error) {
	err = c.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
		referrers = nil
		names, first := changes.NewPathResolver(c.store, snap, inode.Caller{}), id.RefKey(0, 0)
		return snap.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
			ref, err := format.ParseRef(k, value)
			if err != nil {
				return false, err
			}
			h := Referrer{Ino: ref.Ino}
			if err := h.findParts(snap, id, ref); err != nil {
				return false, err
			}
			err = h.describe(names)
			referrers = append(referrers, h)
			return true, err
		})
	})
	return referrers, err
}

func (h *Referrer) findParts(r inode.Reader, id format.ObjectID, ref format.Ref) error {
	var wholeIn []string
	err := scanVersion(r, h.Ino, ref.Version, func(p format.Part) {
		if p.Object == id && p.Entry == ref.Entry {
			h.Part = p
		}
		h.Size = max(h.Size, p.End)
		if p.Last {
			wholeIn = append(wholeIn, p.Repo)
		}
	})
	if err == nil && h.Part.Repo == "" {
		return fmt.Errorf("entry %d of object %s is no part of inode %d; run scoutctl check", ref.Entry, id, h.Ino)
	}
	for _, repo := range wholeIn {
		if repo != h.Part.Repo {
			h.Copies = append(h.Copies, repo)
		}
	}
	if len(wholeIn) == 0 {
		h.Size++ // all that is known is that the file goes on
	}
	return err
}

// describe takes what it can from the inode, and the rest from the trash.
func (h *Referrer) describe(names *changes.PathResolver) error {
	in, err := inode.Read(names.Snap, h.Ino)
	if err != nil && !errors.Is(err, syscall.ESTALE) {
		return err
	}
	current, named := in != nil && in.DataVersion == h.Part.Version, in != nil && in.Nlink > 0
	h.Base = in != nil && in.Base() == h.Part.Version
	h.Trash, h.Mode, h.Mtime = !current && !h.Base || !named, syscall.S_IFREG, time.Unix(0, 0)
	if err := h.describeTrash(names); err != nil || in == nil {
		return err
	}
	h.Mode, h.UID, h.GID = in.Mode, in.UID, in.GID
	h.Online = (current || h.Base) && in.OfflineBlocks == 0
	if current {
		h.Size, h.Mtime, h.Changed = in.Size, in.Mtime, in.DataSeq
	}
	if current && in.HasTruncation() {
		h.Cut, err = inode.ReadCut(names.Snap, in)
		if err != nil {
			return err
		}
	}
	if named {
		h.Path, err = names.Path(h.Ino)
		return err
	}
	return nil
}

func (h *Referrer) describeTrash(names *changes.PathResolver) error {
	var last format.Trashed
	err := inode.ScanTrash(names.Snap, h.Ino, h.Part.Version, func(t format.Trashed) bool {
		last = t
		if t.Version == h.Part.Version {
			h.Mtime = t.Mtime
		}
		return true
	})
	if err != nil || last.Name == "" {
		return err
	}
	h.Mode, h.UID, h.GID, h.Path = last.Mode, last.UID, last.GID, changes.NameOnly(last.Name)
	// The name alone will do where its directory is no longer known.
	if p, err := names.Join(last.Parent, last.Name); err == nil && last.Parent != 0 {
		h.Path = p
	}
	return nil
}
