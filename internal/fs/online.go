package fs

import (
	"context"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/memtier"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// SetPinned keeps a file from being released, or allows that again. It does not stage the file.
func (s Session) SetPinned(ctx context.Context, ino format.Ino, pinned bool) error {
	return s.do(ctx, node.Removing, func(o inode.Op) error {
		in, err := o.LoadFile(ino, lock.Write)
		if err == nil {
			err = checkWriterOrOwner(s, o, in)
		}
		if err != nil || (in.Flags&format.FlagPinned != 0) == pinned {
			return err
		}
		if err := o.PrepareToKeepOnline(in); err != nil {
			return err
		}
		in.Flags ^= format.FlagPinned
		if err := o.AddReleasable(in); err != nil {
			return err
		}
		return o.SaveChanged(in, in.Ctime) // so that the stored namespace has it
	})
}

// AwaitOnline returns once all of a file has been staged. With no agent running, it waits for one.
// It is for an open, and so gives ESTALE if the file is removed while it waits for its turn.
func (s Session) AwaitOnline(ctx context.Context, ino format.Ino) error {
	return s.do(inode.WhileOpening(ctx), node.Reading, func(o inode.Op) error {
		in, err := o.LoadFile(ino, lock.Read)
		if err == nil {
			err = checkMode(s, o, in, inode.MayRead)
		}
		if err == nil && in.OfflineBlocks > 0 && in.Size > 0 {
			return in.NeedWhole()
		}
		return err
	})
}

// LoadMemory brings a regular file into this node's memory tier, and has the agent
// stage it first if need be. The file stays until it is changed, or until the room
// is needed: by the host, by a later load, or by hot data once the file has been
// read or an hour has passed. One that cannot fit gives ErrNoMemory and is not
// staged; one that changes meanwhile gives ErrVersionMoved.
func (s Session) LoadMemory(ctx context.Context, ino format.Ino) error {
	if err := s.actor.Check(); err != nil {
		return err
	}
	defer s.store.Heat.KeepOnline(ino)()
	if err := loadMemory(ctx, s, ino, false); !errors.Is(err, filedata.ErrOffline) {
		return err
	}
	failures, err := s.files.agents.StageFiles(ctx, []format.Ino{ino})
	if err := errors.Join(append(failures, err)...); err != nil {
		return err
	}
	return loadMemory(ctx, s, ino, true)
}

// ErrNoMemory means that a file cannot be held in the memory tier.
var ErrNoMemory = errors.New("no room in the memory tier")

// loadMemory brings all of a file into the memory tier. An offline range that is
// not there already gives ErrOffline, or with wait, is staged.
func loadMemory(ctx context.Context, s Session, ino format.Ino, wait bool) error {
	var size uint64
	version, err := eachRange(ctx, s, ino, func(_ format.DataVersion, r filedata.Range) error {
		size += inode.BlocksTo(r.Length) * blockdev.BlockSize
		return nil
	})
	if err != nil {
		return err
	}
	if err := fits(size, s.store.Node.Data.Memory.Stats()); err != nil {
		return err
	}
	loaded, err := eachRange(ctx, s, ino, func(v format.DataVersion, r filedata.Range) (err error) {
		for at, end := r.Offset/blockdev.BlockSize, inode.BlocksTo(r.Offset+r.Length); at < end && err == nil; at += inode.MaxIO / blockdev.BlockSize {
			err = loadBlocks(ctx, s, ino, v, at, min(end, at+inode.MaxIO/blockdev.BlockSize), wait)
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case loaded != version:
		return inode.ErrVersionMoved
	case s.store.Node.Data.Memory.Held(memtier.Key{Ino: uint64(ino), Version: uint64(version)}) < size:
		return fmt.Errorf("%w: other loads or the host's programs took the memory meanwhile; try again", ErrNoMemory)
	}
	return nil
}

func fits(size uint64, tier memtier.Stats) error {
	const mib = 1 << 20
	switch need := (size + mib - 1) / mib; {
	case tier.Limit == 0:
		return fmt.Errorf("%w: it is off on this node; give it a size with scoutd mount --memory", ErrNoMemory)
	case size > tier.Limit:
		return fmt.Errorf("%w: the file needs %d MiB, and the limit is %d MiB; raise it with scoutd mount --memory", ErrNoMemory, need, tier.Limit/mib)
	case size > tier.Allowed:
		return fmt.Errorf("%w: the file needs %d MiB, and the host can spare only %d MiB; try again when it has more free", ErrNoMemory, need, tier.Allowed/mib)
	}
	return nil
}

// eachRange passes all of a file's runs of data, with no lock held, and returns their version.
func eachRange(ctx context.Context, s Session, ino format.Ino, fn func(format.DataVersion, filedata.Range) error) (version format.DataVersion, _ error) {
	for at := uint64(0); ; {
		ranges, a, err := s.Ranges(ctx, ino, at)
		if err == nil && at > 0 && a.DataVersion != version {
			err = inode.ErrVersionMoved
		}
		version = a.DataVersion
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

func loadBlocks(ctx context.Context, s Session, ino format.Ino, version format.DataVersion, start, end uint64, wait bool) error {
	if ctx.Err() != nil {
		return context.Cause(ctx) // under a cached lock nothing else would look
	}
	return s.do(ctx, node.Reading, func(o inode.Op) error {
		in, err := o.LoadFile(ino, lock.Read)
		if err != nil {
			return err
		}
		if in.DataVersion != version {
			return inode.ErrVersionMoved
		}
		m, err := filedata.Map(o, in, start, end)
		if err != nil {
			return err
		}
		return m.Load(wait)
	})
}
