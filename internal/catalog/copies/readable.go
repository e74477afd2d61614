package copies

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// errCopyLost is the ErrNoCopy of a file whose every copy has a part in a lost object.
var errCopyLost error = copyLost{}

type copyLost struct{}

func (copyLost) Error() string { return "its archive copy is lost; run scoutctl repo rebuild first" }

func (copyLost) Unwrap() error { return ErrNoCopy }

// RequireReadable returns an ErrNoCopy if the device may hold the last of a
// version's bytes, though the catalogue has copies of it. It takes an operation
// for each object, because their locks come before the inode's.
func (c *Table) RequireReadable(ctx context.Context, ino format.Ino, version format.DataVersion) error {
	copies, err := c.copiesOfOnline(ctx, ino, version)
	if err != nil || len(copies) == 0 {
		return err
	}
	for _, in := range copies {
		if lost, err := c.objects.AnyLost(ctx, in.Objects); err != nil || !lost {
			return err
		}
	}
	return errCopyLost
}

// ObjectList is the objects that hold one whole copy of a file, in the file's order.
type ObjectList struct {
	Repo    string
	Objects []format.ObjectID
}

// Equal reports whether two copies are in the same objects.
func (c ObjectList) Equal(other ObjectList) bool { return slices.Equal(c.Objects, other.Objects) }

// ObjectLists lists the whole copies of any version, be it in the trash.
func (c *Table) ObjectLists(ctx context.Context, version format.Label) (copies []ObjectList, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		if err := o.Lock(inode.Key(version.Ino), lock.Read); err != nil {
			return err
		}
		copies, err = objectLists(o.Tx, version)
		return err
	})
	return copies, err
}

func objectLists(r inode.Reader, version format.Label) (copies []ObjectList, err error) {
	var objects []format.ObjectID
	var prev format.Part
	err = scanVersion(r, version.Ino, version.Version, func(p format.Part) {
		// A version that is being dropped has lost its first parts.
		switch {
		case p.Start == 0:
			objects = []format.ObjectID{p.Object}
		case objects != nil && p.Slot == prev.Slot:
			objects = append(objects, p.Object)
		default:
			objects = nil
		}
		if p.Last && objects != nil {
			copies = append(copies, ObjectList{Repo: p.Repo, Objects: slices.Compact(objects)})
			objects = nil
		}
		prev = p
	})
	return copies, err
}

// copiesOfOnline lists the whole copies that hold a file's current contents, if it has blocks to lose.
func (c *Table) copiesOfOnline(ctx context.Context, ino format.Ino, version format.DataVersion) (copies []ObjectList, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		copies = nil
		in, err := o.LoadVersion(ino, version, lock.Read)
		if err == nil && in.OnlineBlocks > 0 {
			copies, err = objectLists(o.Tx, in.Source())
		}
		return err
	})
	return copies, err
}
