package posix

import (
	"context"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/memtier"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// ErrNoMemory means that a file cannot be held in the memory tier.
var ErrNoMemory = errors.New("no room in the memory tier")

func (in *inode) memoryKey() memtier.Key {
	return memtier.Key{Ino: uint64(in.ino), Version: uint64(in.DataVersion)}
}

// readThrough fills p with a written or offline extent, from the memory tier if
// it can. The reader wants only the bytes of the file between from and to.
func (o op) readThrough(in *inode, e format.Extent, p []byte, from, to uint64) error {
	tier, start := o.fs.node.Memory(), e.Start*blockSize
	if tier.Get(in.memoryKey(), p, start) {
		return nil
	}
	if e.State == format.Offline {
		return ErrOffline
	}
	ticket, wanted := tier.Miss(in.memoryKey(), max(from, start), min(to, e.End()*blockSize))
	if !wanted {
		return o.ReadNearby(p, e.At)
	}
	return o.remember(in, e, ticket, p)
}

// remember reads an extent into the memory tier, and into p if there is one. It
// goes by a buffer of its own, so that what a caller does to p reaches no other reader.
func (o op) remember(in *inode, e format.Extent, ticket memtier.Ticket, p []byte) error {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	data := (*buf)[:e.Count*blockSize]
	if err := o.ReadBlocks(data, e.At); err != nil {
		return err
	}
	o.fs.node.Memory().Put(in.memoryKey(), data, e.Start*blockSize, ticket)
	copy(p, data)
	return nil
}

// LoadMemory brings all of a file into the memory tier. An offline range that is
// not there already gives ErrOffline, or with wait, is staged.
func (fs *FS) LoadMemory(ctx context.Context, ino Ino, wait bool) error {
	var size uint64
	version, err := fs.eachRange(ctx, ino, func(_ format.DataVersion, r Range) error {
		size += blocksTo(r.Length) * blockSize
		return nil
	})
	if err != nil {
		return err
	}
	if err := fits(size, fs.node.Memory().Stats()); err != nil {
		return err
	}
	loaded, err := fs.eachRange(ctx, ino, func(v format.DataVersion, r Range) (err error) {
		for at, end := r.Offset/blockSize, blocksTo(r.Offset+r.Length); at < end && err == nil; at += MaxIO / blockSize {
			err = fs.loadBlocks(ctx, ino, v, at, min(end, at+MaxIO/blockSize), wait)
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case loaded != version:
		return ErrVersionMoved
	case fs.node.Memory().Held(memtier.Key{Ino: uint64(ino), Version: uint64(version)}) < size:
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
func (fs *FS) eachRange(ctx context.Context, ino Ino, fn func(format.DataVersion, Range) error) (version format.DataVersion, _ error) {
	for at := uint64(0); ; {
		ranges, a, err := fs.Ranges(ctx, ino, at)
		if err == nil && at > 0 && a.DataVersion != version {
			err = ErrVersionMoved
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

func (fs *FS) loadBlocks(ctx context.Context, ino Ino, version format.DataVersion, start, end uint64, wait bool) error {
	if ctx.Err() != nil {
		return context.Cause(ctx) // under a cached lock nothing else would look
	}
	return fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.loadFile(ino, lock.Read)
		if err != nil {
			return err
		}
		if in.DataVersion != version {
			return ErrVersionMoved
		}
		m, err := o.mapping(in, start, end)
		if err != nil {
			return err
		}
		return m.load(wait)
	})
}

func (m *mapping) load(wait bool) error {
	if err := m.requireUnexposed(); err != nil {
		return err
	}
	for _, e := range m.pieces() {
		switch {
		case e.State != format.Written && e.State != format.Offline:
		case m.op.fs.node.Memory().Keep(m.in.memoryKey(), e.Start*blockSize, e.Count*blockSize):
		case e.State == format.Written:
			if err := m.op.remember(m.in, e, memtier.Load, nil); err != nil {
				return err
			}
		case wait:
			return m.offlineFrom(e)
		default:
			return ErrOffline
		}
	}
	return nil
}
