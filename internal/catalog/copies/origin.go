package copies

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/fs/inode"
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
func (c *Table) RecoveredOrigin(ctx context.Context, ino format.Ino, version format.DataVersion) (origin format.Label, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		origin = format.Label{}
		in, err := o.LoadVersion(ino, version, lock.Read)
		if err != nil || in.Flags&format.FlagRestored == 0 {
			return err
		}
		if in.HasTruncation() {
			cut, err := inode.ReadCut(o.Tx, in)
			if cut.Origin != 0 {
				origin = format.Label{Ino: ino, Version: cut.Origin}
			}
			return err
		}
		firsts, err := FirstParts(o.Tx, in.Label())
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
func (c *Table) VersionsOf(ctx context.Context, label format.Label) (versions []format.Label, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		versions = nil
		if err := o.Lock(inode.Key(label.Ino), lock.Read); err != nil {
			return err
		}
		lo, hi := VersionSpan(label.Ino, label.Version, ^format.DataVersion(0))
		return ScanParts(o.Tx, lo, hi, func(p format.Part) bool {
			version := format.Label{Ino: label.Ino, Version: p.Version}
			if p.Last && (version == label || p.Origin == label) && !slices.Contains(versions, version) {
				versions = append(versions, version)
			}
			return true
		})
	})
	return versions, err
}

// dropMovedRef drops the reference of a part that is moving to another object.
func dropMovedRef(o inode.Op, ino format.Ino, p *format.Part, to format.ObjectID) error {
	if err := objects.DropRef(o, p.Object, p.Ref(ino)); err != nil || p.Label(ino).Ino == ino {
		return err
	}
	return objects.AddSuccessor(o, p.Object, to)
}
