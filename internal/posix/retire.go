package posix

import (
	"context"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

const (
	// retireStep is small because each part may be in another object, whose lock comes out of order.
	retireStep = 16
	// maxNote bounds the messages that are kept only for people to read.
	maxNote = 4096
)

// Retire removes the parts that neither a file nor the trash needs.
func (c *Catalog) Retire(ctx context.Context, ino Ino) error {
	return c.fs.do(ctx, node.Removing, func(o op) error {
		in, err := o.loadIfAny(ino, lock.Write)
		if err != nil {
			return err
		}
		parts, err := needless(o.Tx, ino, in, retireStep)
		if err != nil {
			return err
		}
		if err := o.dropParts(ino, parts); err != nil || in != nil {
			return err
		}
		if _, err = o.Seq(); err == nil {
			o.Delete(format.HeatKey(ino)) // its rank goes when the agent next meets that
		}
		return err
	})
}

// dropParts removes parts with their references. After a full step's worth it has the operation run again.
func (o op) dropParts(ino Ino, parts []format.Part) error {
	for _, p := range parts {
		if err := o.Lock(p.Object.Key(), lock.Write); err != nil {
			return err
		}
	}
	for _, p := range parts {
		if err := o.dropRef(ino, &p); err != nil {
			return err
		}
		o.Delete(p.Key(ino))
	}
	if len(parts) == retireStep {
		return errAgain
	}
	return nil
}

func (o op) dropRef(ino Ino, p *format.Part) error {
	obj, err := o.object(p.Object, lock.Write)
	if err != nil {
		return err
	}
	obj.Dropped, err = o.Seq()
	if err != nil {
		return err
	}
	o.storeObject(&obj)
	o.Delete(p.Object.RefKey(p.Entry, ino))
	return nil
}

// note cuts a message to the length that is stored.
func note(s string) string { return s[:min(len(s), maxNote)] }

// needless returns up to limit parts that nothing needs; in is nil if the inode is gone.
func needless(r reader, ino Ino, in *inode, limit int) (parts []format.Part, err error) {
	for version := format.DataVersion(1); len(parts) < limit && (in == nil || version < in.DataVersion); version++ {
		some, err := partsOf(r, ino, version, ^format.DataVersion(0), 1)
		if err != nil || len(some) == 0 {
			return parts, err
		}
		version = some[0].Version
		_, kept, err := readTrash(r, ino, version)
		if err == nil && !kept {
			kept, err = in.needs(r, version)
		}
		if err == nil && !kept {
			some, err = partsOf(r, ino, version, version, limit-len(parts))
			parts = append(parts, some...)
		}
		if err != nil {
			return nil, err
		}
	}
	return parts, nil
}

// partsOf returns the first parts of a range of versions.
func partsOf(r reader, ino Ino, from, to format.DataVersion, limit int) (parts []format.Part, err error) {
	lo, hi := versionSpan(ino, from, to)
	return partsBetween(r, lo, hi, limit)
}

func partsBetween(r reader, lo, hi format.Key, limit int) (parts []format.Part, err error) {
	err = scanParts(r, lo, hi, func(p format.Part) bool {
		parts = append(parts, p)
		return len(parts) < limit
	})
	return parts, err
}

// needs reports whether a file, which may be nil, needs the copies of a version:
// its current one, its newest archived one, or any that an offline extent names.
func (in *inode) needs(r reader, version format.DataVersion) (bool, error) {
	switch {
	case in == nil:
		return false, nil
	case version >= in.DataVersion || version == in.ArchivedVersion:
		return true, nil
	case in.OfflineBlocks == 0:
		return false, nil
	}
	named, err := offlineVersions(r, in.ino)
	return named[version], err
}

// hasRemains reports whether Retire has work to do for a file that has been deleted.
func hasRemains(r reader, ino Ino) (bool, error) {
	parts, err := needless(r, ino, nil, 1)
	if err != nil || len(parts) > 0 {
		return len(parts) > 0, err
	}
	_, warm, err := r.Get(format.HeatKey(ino))
	return warm, err
}

func offlineVersions(r reader, ino Ino) (map[format.DataVersion]bool, error) {
	named, first := map[format.DataVersion]bool{}, ino.Key(format.TypeExtent, 0, 0)
	return named, r.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		e, err := format.ParseExtent(k, value)
		if e.State == format.Offline {
			named[e.Copy] = true
		}
		return true, err
	})
}
