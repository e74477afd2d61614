package posix

import (
	"context"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/lock"
	"github.com/scout-archive/scout/internal/node"
)

// ErrCopyLost is the ErrNoCopy of a file whose every copy has a part in a lost object.
var ErrCopyLost error = copyLost{}

type copyLost struct{}

func (copyLost) Error() string { return "its archive copy is lost; run scoutctl repo rebuild first" }

func (copyLost) Unwrap() error { return ErrNoCopy }

// RequireReadable returns ErrCopyLost if the device may hold the last of a
// version's bytes, though the catalogue has copies of it. It takes an operation
// for each object, because their locks come before the inode's.
func (c *Catalog) RequireReadable(ctx context.Context, ino Ino, version format.DataVersion) error {
	copies, err := c.objectsOfCopies(ctx, ino, version)
	if err != nil || len(copies) == 0 {
		return err
	}
	for _, objects := range copies {
		if lost, err := c.anyLost(ctx, objects); err != nil || !lost {
			return err
		}
	}
	return ErrCopyLost
}

// objectsOfCopies lists the objects of each whole copy, if the file has blocks to lose.
func (c *Catalog) objectsOfCopies(ctx context.Context, ino Ino, version format.DataVersion) (copies [][]format.ObjectID, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		copies = nil
		in, err := o.current(ino, version, lock.Read)
		if err != nil || in.OnlineBlocks == 0 {
			return err
		}
		var objects []format.ObjectID
		return scanVersion(o.Tx, ino, version, func(p format.Part) {
			if p.Start == 0 {
				objects = nil
			}
			if objects = append(objects, p.Object); p.Last {
				copies = append(copies, objects)
			}
		})
	})
	return copies, err
}

func (c *Catalog) anyLost(ctx context.Context, objects []format.ObjectID) (bool, error) {
	for _, id := range objects {
		// An object that has gone meanwhile was replaced by a sound one.
		switch obj, err := c.Object(ctx, id); {
		case err != nil && !errors.Is(err, ErrNoObject):
			return false, fmt.Errorf("look up its copy: %w", err)
		case obj.Lost:
			return true, nil
		}
	}
	return false, nil
}
