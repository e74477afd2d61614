package posix

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A part's origin is the label under which its object has it, where that is not the
// file's own. A file that is restored from the trash has a new inode, and a
// recovery may give a file a higher data version than its objects name.

// RecoveredOrigin returns the label under which objects hold a file's current
// contents, if a recovery has renumbered them, and otherwise the zero Label. Further
// copies must be made under that label. Under the new number, a later recovery
// would take them for newer than contents that this volume has never seen.
func (c *Catalog) RecoveredOrigin(ctx context.Context, ino Ino, version format.DataVersion) (origin format.Label, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		origin = format.Label{}
		in, err := o.current(ino, version, lock.Read)
		if err != nil || in.Flags&format.FlagRestored == 0 {
			return err
		}
		if in.IsCut() {
			cut, err := readCut(o.Tx, in)
			if cut.Origin != 0 {
				origin = format.Label{Ino: ino, Version: cut.Origin}
			}
			return err
		}
		firsts, err := firstParts(o.Tx, in.label())
		for _, p := range firsts {
			if p.Origin.Ino == ino {
				origin = p.Origin
			}
		}
		return err
	})
	return origin, err
}

// VersionsOf returns the versions of a file that have whole copies, and whose contents objects hold under a label.
func (c *Catalog) VersionsOf(ctx context.Context, label format.Label) (versions []format.Label, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		versions = nil
		if err := o.Lock(inodeKey(label.Ino), lock.Read); err != nil {
			return err
		}
		lo, hi := versionSpan(label.Ino, label.Version, ^format.DataVersion(0))
		return scanParts(o.Tx, lo, hi, func(p format.Part) bool {
			version := format.Label{Ino: label.Ino, Version: p.Version}
			if p.Last && (version == label || p.Origin == label) && !slices.Contains(versions, version) {
				versions = append(versions, version)
			}
			return true
		})
	})
	return versions, err
}

// maxSuccessors bounds an object's record. One pack is repacked into a few at most.
const maxSuccessors = 64

// AddSuccessor notes that one object has contents for a restored file which another has too.
func (c *Catalog) AddSuccessor(ctx context.Context, id, successor format.ObjectID) error {
	return c.fs.do(ctx, node.Removing, func(o op) error { return o.addSuccessor(id, successor) })
}

func (o op) addSuccessor(id, successor format.ObjectID) error {
	obj, err := o.object(id, lock.Write)
	if err == nil && id != successor && !slices.Contains(obj.Successors, successor) && len(obj.Successors) < maxSuccessors {
		obj.Successors = append(obj.Successors, successor)
		o.storeObject(&obj)
	}
	return err
}

// leaveObject drops the reference of a part that is moving to another object.
func (o op) leaveObject(ino Ino, p *format.Part, to format.ObjectID) error {
	if err := o.dropRef(ino, p); err != nil || p.Label(ino).Ino == ino {
		return err
	}
	return o.addSuccessor(p.Object, to)
}
