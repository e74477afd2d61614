package posix

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/lock"
	"github.com/scout-archive/scout/internal/node"
)

// A recovery may give a file a higher data version than its objects name. The
// parts then have the earlier version as their origin.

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
		firsts, err := firstParts(o.Tx, in)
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
