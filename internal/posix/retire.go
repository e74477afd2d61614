package posix

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/lock"
)

const (
	// retireStep is small because each part may be in another object, whose lock comes out of order.
	retireStep = 16
	// maxNote bounds the paths and messages that are kept only for people to read.
	maxNote = 4096
)

// Retire removes the parts that a file no longer needs: all of them, once the
// inode is gone. Their objects keep the references, marked with the time and
// with path, which is the last name of a deleted file.
func (c *Catalog) Retire(ctx context.Context, ino Ino, path string) error {
	return c.fs.do(ctx, node.Removing, func(o op) error {
		in, err := o.load(ino, lock.Write)
		if err != nil && !errors.Is(err, syscall.ESTALE) {
			return err
		}
		parts, err := needless(o.Tx, ino, in, retireStep)
		if err != nil {
			return err
		}
		for _, p := range parts {
			if err := o.retire(ino, &p, path); err != nil {
				return err
			}
		}
		if len(parts) == retireStep {
			return errAgain
		}
		return nil
	})
}

func (o op) retire(ino Ino, p *format.Part, path string) error {
	if err := o.Lock(p.Object.Key(), lock.Write); err != nil {
		return err
	}
	ref := format.Ref{Ino: ino, Version: p.Version, Bytes: p.Bytes(), Retired: time.Now(), Path: note(path)}
	o.Put(p.Object.RefKey(p.Entry), ref.Encode())
	o.Delete(p.Key(ino))
	return nil
}

func note(s string) string { return s[:min(len(s), maxNote)] }

// needless returns up to limit parts that nothing needs; in is nil if the inode
// is gone. A file needs its current version, its newest archived one, and any
// that an offline extent names.
func needless(r reader, ino Ino, in *inode, limit int) (parts []format.Part, err error) {
	first := ino.Key(format.TypeCopy, 0, 0)
	last, archived := first.EndOfType(), format.DataVersion(0)
	if in != nil {
		last.A, archived = uint64(max(in.DataVersion, 1)-1), in.ArchivedVersion
	}
	var named map[format.DataVersion]bool
	var failure error
	err = scanParts(r, first, last, func(p format.Part) bool {
		if named == nil && in != nil && in.OfflineBlocks > 0 {
			named, failure = offlineVersions(r, ino)
		}
		if p.Version != archived && !named[p.Version] {
			parts = append(parts, p)
		}
		return failure == nil && len(parts) < limit
	})
	return parts, errors.Join(err, failure)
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
