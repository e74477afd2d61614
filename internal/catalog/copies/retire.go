package copies

import (
	"context"

	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Retire removes the parts that neither a file nor the trash needs.
func (c *Table) Retire(ctx context.Context, ino format.Ino) error {
	return c.store.Do(ctx, node.Removing, func(o inode.Op) error {
		in, err := o.LoadIfAny(ino, lock.Write)
		if err != nil {
			return err
		}
		parts, err := UnneededParts(o.Tx, ino, in, StepParts)
		if err != nil {
			return err
		}
		if err := DropParts(o, ino, parts); err != nil || in != nil {
			return err
		}
		_, err = o.Seq()
		if err == nil {
			o.Delete(format.HeatKey(ino)) // its rank goes when the agent next meets that
		}
		return err
	})
}

// DropParts removes parts with their references. After a full step's worth it has the operation run again.
func DropParts(o inode.Op, ino format.Ino, parts []format.Part) error {
	for _, p := range parts {
		if err := o.Lock(p.Object.Key(), lock.Write); err != nil {
			return err
		}
	}
	for _, p := range parts {
		if err := objects.DropRef(o, p.Object, p.Ref(ino)); err != nil {
			return err
		}
		o.Delete(p.Key(ino))
	}
	if len(parts) == StepParts {
		return inode.ErrAgain
	}
	return nil
}

// UnneededParts returns up to limit parts that nothing needs; in is nil if the inode is gone.
func UnneededParts(r inode.Reader, ino format.Ino, in *inode.Inode, limit int) (parts []format.Part, err error) {
	for version := format.DataVersion(1); len(parts) < limit && (in == nil || version < in.DataVersion); version++ {
		some, err := PartsOf(r, ino, version, ^format.DataVersion(0), 1)
		if err != nil || len(some) == 0 {
			return parts, err
		}
		version = some[0].Version
		_, kept, err := inode.ReadTrash(r, ino, version)
		if err == nil && !kept {
			kept, err = NeedsVersion(in, r, version)
		}
		if err == nil && !kept {
			some, err = PartsOf(r, ino, version, version, limit-len(parts))
			parts = append(parts, some...)
		}
		if err != nil {
			return nil, err
		}
	}
	return parts, nil
}

// PartsOf returns the first parts of a range of versions.
func PartsOf(r inode.Reader, ino format.Ino, from, to format.DataVersion, limit int) (parts []format.Part, err error) {
	lo, hi := VersionSpan(ino, from, to)
	return PartsBetween(r, lo, hi, limit)
}

// PartsBetween returns up to limit parts, from one key to another.
func PartsBetween(r inode.Reader, lo, hi format.Key, limit int) (parts []format.Part, err error) {
	err = ScanParts(r, lo, hi, func(p format.Part) bool {
		parts = append(parts, p)
		return len(parts) < limit
	})
	return parts, err
}

// NeedsVersion reports whether a file, which may be nil, needs the copies of a version:
// its current one, its newest archived one, or any that an offline extent names.
func NeedsVersion(in *inode.Inode, r inode.Reader, version format.DataVersion) (bool, error) {
	switch {
	case in == nil:
		return false, nil
	case version >= in.DataVersion || version == in.ArchivedVersion:
		return true, nil
	case in.OfflineBlocks == 0:
		return false, nil
	}
	named, err := offlineVersions(r, in.Ino)
	return named[version], err
}

// HasLeftovers reports whether Retire has work to do for a file that has been deleted.
func HasLeftovers(r inode.Reader, ino format.Ino) (bool, error) {
	parts, err := UnneededParts(r, ino, nil, 1)
	if err != nil || len(parts) > 0 {
		return len(parts) > 0, err
	}
	_, warm, err := r.Get(format.HeatKey(ino))
	return warm, err
}

func offlineVersions(r inode.Reader, ino format.Ino) (map[format.DataVersion]bool, error) {
	named, first := map[format.DataVersion]bool{}, ino.Key(format.TypeExtent, 0, 0)
	return named, r.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		e, err := format.ParseExtent(k, value)
		if e.State == format.Offline {
			named[e.Copy] = true
		}
		return true, err
	})
}
