package fs

import (
	"context"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Read reads up to MaxIO bytes atomically; fewer than that and than len(p) only at the end
// of the file. It waits for an offline range to be staged, unless the memory tier has it.
func (s Session) Read(ctx context.Context, ino format.Ino, p []byte, offset uint64, opts filedata.ReadOptions) (int, node.Epoch, error) {
	if err := s.Permitted(ctx, ino, inode.MayRead); err != nil {
		return 0, 0, err
	}
	n, epoch, err := filedata.Read(ctx, s.store, ino, p, offset, opts)
	s.store.Node.Counters().BytesRead.Add(uint64(n))
	return n, epoch, err
}

// Ranges returns the next runs of data from an offset on, with the file's
// attributes. It returns none only if there are no more.
func (s Session) Ranges(ctx context.Context, ino format.Ino, offset uint64) (ranges []filedata.Range, a inode.Attr, err error) {
	err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		in, err := o.LoadFile(ino, lock.Read)
		if err == nil {
			err = perm.CheckMode(o, in, inode.MayRead)
		}
		if err != nil {
			return err
		}
		a = o.Attr(in)
		ranges, err = filedata.Ranges(o, in, offset)
		return err
	})
	return ranges, a, err
}

// SeekData returns the first offset, from the given one, that is not in a hole.
func (s Session) SeekData(ctx context.Context, ino format.Ino, offset uint64) (uint64, error) {
	ranges, _, err := s.Ranges(ctx, ino, offset)
	if err != nil {
		return 0, err
	}
	if len(ranges) == 0 {
		return 0, syscall.ENXIO
	}
	return ranges[0].Offset, nil
}

// SeekHole returns the first offset, from the given one, that is in a hole or at the end.
func (s Session) SeekHole(ctx context.Context, ino format.Ino, offset uint64) (uint64, error) {
	for at := offset; ; {
		ranges, a, err := s.Ranges(ctx, ino, at)
		if err != nil {
			return 0, err
		}
		if offset >= a.Size {
			return 0, syscall.ENXIO
		}
		for _, r := range ranges {
			if r.Offset > at {
				return at, nil
			}
			at += r.Length
		}
		if len(ranges) == 0 {
			return min(at, a.Size), nil
		}
	}
}
