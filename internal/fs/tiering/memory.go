package tiering

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// LoadMemory brings a regular file into this node's memory tier, and has the agent
// stage it first if need be. The file stays until it is changed, or until the room
// is needed: by the host, by a later load, or by hot data once the file has been
// read or an hour has passed. One that cannot fit gives datapath.ErrNoMemory and is not
// staged; one that changes meanwhile gives ErrVersionMoved.
func (c Control) LoadMemory(ctx context.Context, ino format.Ino) error {
	if err := c.actor.Check(); err != nil {
		return err
	}
	defer c.store.Heat.KeepOnline(ino)()
	if err := c.loadMemory(ctx, ino, false); !errors.Is(err, filedata.ErrOffline) {
		return err
	}
	failures, err := c.store.Agent.StageFiles(ctx, []format.Ino{ino})
	if err := errors.Join(append(failures, err)...); err != nil {
		return err
	}
	return c.loadMemory(ctx, ino, true)
}

// loadMemory brings all of a file into the memory tier. An offline range that is
// not there already gives ErrOffline, or with wait, is staged.
func (c Control) loadMemory(ctx context.Context, ino format.Ino, wait bool) error {
	var size uint64
	version, err := c.eachRange(ctx, ino, func(_ format.DataVersion, r filedata.Range) error {
		size += inode.BlocksTo(r.Length) * blockdev.BlockSize
		return nil
	})
	if err != nil {
		return err
	}
	if err := c.store.Node.Data.CheckRoomToPreload(size); err != nil {
		return err
	}
	loaded, err := c.eachRange(ctx, ino, func(v format.DataVersion, r filedata.Range) (err error) {
		for at, end := r.Offset/blockdev.BlockSize, inode.BlocksTo(r.Offset+r.Length); at < end && err == nil; at += inode.MaxIO / blockdev.BlockSize {
			err = c.loadBlocks(ctx, ino, v, at, min(end, at+inode.MaxIO/blockdev.BlockSize), wait)
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case loaded != version:
		return inode.ErrVersionMoved
	}
	return c.store.Node.Data.CheckPreloaded(format.Label{Ino: ino, Version: version}, size)
}

// eachRange passes all of a file's runs of data, with no lock held, and returns their version.
func (c Control) eachRange(ctx context.Context, ino format.Ino, fn func(format.DataVersion, filedata.Range) error) (version format.DataVersion, _ error) {
	for at := uint64(0); ; {
		ranges, current, err := c.ranges(ctx, ino, at)
		if err == nil && at > 0 && current != version {
			err = inode.ErrVersionMoved
		}
		version = current
		if err != nil || len(ranges) == 0 {
			return version, err
		}
		for _, r := range ranges {
			if err := fn(version, r); err != nil {
				return 0, err
			}
			at = r.Offset + r.Length
		}
	}
}

// ranges returns the next runs of data of a file that the user may read.
func (c Control) ranges(ctx context.Context, ino format.Ino, offset uint64) (ranges []filedata.Range, version format.DataVersion, err error) {
	err = c.store.DoAs(ctx, c.actor, node.Reading, func(o inode.Op) error {
		in, err := o.LoadFile(ino, lock.Read)
		if err == nil {
			err = perm.CheckMode(o, in, inode.MayRead)
		}
		if err != nil {
			return err
		}
		version = in.DataVersion
		ranges, err = filedata.Ranges(o, in, offset)
		return err
	})
	return ranges, version, err
}

func (c Control) loadBlocks(ctx context.Context, ino format.Ino, version format.DataVersion, start, end uint64, wait bool) error {
	if ctx.Err() != nil {
		return context.Cause(ctx) // under a cached lock nothing else would look
	}
	return c.store.DoAs(ctx, c.actor, node.Reading, func(o inode.Op) error {
		in, err := o.LoadVersion(ino, version, lock.Read)
		if err != nil {
			return err
		}
		return filedata.Preload(o, in, start, end, wait)
	})
}
