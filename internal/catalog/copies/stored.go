package copies

import (
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A file can be offline from the start. Its objects are written under a number that is
// only reserved, and the operation that makes the inode gives it their parts. A
// large one grows an object at a time under PartialXattr, always a whole offline
// file of version 1, so that every commit is sound.

// ErrPartialChanged means that a partial file is no longer what its writer left.
var ErrPartialChanged = errors.New("its partial copy was changed meanwhile; run the copy again")

// ReopenCopies lets each copy of a file go on with one of parts, and gives that its slot.
func ReopenCopies(o inode.Op, in *inode.Inode, parts []format.Part) error {
	firsts, err := FirstParts(o.Tx, in.Label())
	if err != nil {
		return err
	}
	if len(firsts) != len(parts) {
		return ErrPartialChanged
	}
	for slot, first := range firsts {
		key := format.PartKey(in.Ino, in.DataVersion, first.Slot, in.Size)
		value, found, err := o.Get(key)
		if err != nil {
			return err
		}
		if !found || int(first.Slot) != slot || first.Repo != parts[slot].Repo {
			return ErrPartialChanged
		}
		last, err := format.ParsePart(key, value)
		last.Last = false
		last.Sums = "" // a verification may have given it those of the file so far
		if err != nil {
			return err
		}
		o.Put(key, last.Encode())
	}
	return nil
}

// LockOwnObjects locks the objects of some parts. It fails unless this node has stored each, and is still its
// writer.
func LockOwnObjects(o inode.Op, parts []format.Part) error {
	for _, p := range parts {
		obj, err := objects.LoadOwn(o, p.Object)
		if err != nil {
			return err
		}
		if obj.Repo != p.Repo || len(obj.Placement) == 0 {
			return fmt.Errorf("object %s has not been stored in repo %s", obj.ID, p.Repo)
		}
	}
	return nil
}

// AddStored ends a file with a stretch that each of parts holds. The caller stores the inode.
func AddStored(o inode.Op, in *inode.Inode, parts []format.Part) error {
	for slot, p := range parts {
		p.Slot, p.Last = uint16(slot), true
		if !p.Valid() || p.Version != in.DataVersion || p.End != in.Size || !slices.Equal(p.Runs, parts[0].Runs) {
			return fmt.Errorf("entry %d of object %s is no part of inode %d: %w", p.Entry, p.Object, in.Ino, syscall.EINVAL)
		}
		if err := PutPart(o, in.Ino, &p); err != nil {
			return err
		}
	}
	in.ArchivedVersion = in.DataVersion
	if err := filedata.MapOffline(o, in, &parts[0]); err != nil {
		return err
	}
	return o.Reindex(in, format.ZoneData, &in.DataSeq)
}
