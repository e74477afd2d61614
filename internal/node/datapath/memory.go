package datapath

import (
	"errors"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/memtier"
	"github.com/scout-archive/scout/internal/volume/format"
)

// ErrNoMemory means that a file cannot be held in the memory tier.
var ErrNoMemory = errors.New("no room in the memory tier")

func memoryKey(file format.Label) memtier.Key {
	return memtier.Key{Ino: uint64(file.Ino), Version: uint64(file.Version)}
}

// Preload brings a written or offline extent into the memory tier, in the place of any
// other data. Like Read, it reports false if the extent is offline and not there already.
func (o *Op) Preload(file File, e format.Extent) (found bool, err error) {
	key := memoryKey(file.Label)
	if o.path.Memory.Keep(key, e.Start*blockdev.BlockSize, e.Count*blockdev.BlockSize) {
		return true, nil
	}
	if e.State == format.Offline {
		return false, nil
	}
	return true, o.readIntoMemory(nil, file, e, memtier.Load)
}

// readIntoMemory reads an extent into the memory tier, and into p if there is one. It goes
// by a buffer of its own, so that what a caller does to p meanwhile reaches no other reader.
func (o *Op) readIntoMemory(p []byte, file File, e format.Extent, admission memtier.Admission) error {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	data := (*buf)[:e.Count*blockdev.BlockSize]
	if err := o.read(data, file, e, exact); err != nil {
		return err
	}
	o.path.Memory.Put(memoryKey(file.Label), data, e.Start*blockdev.BlockSize, admission)
	copy(p, data)
	return nil
}

// CheckRoomToPreload returns ErrNoMemory, with the reason, if the memory tier cannot hold a file of some size now.
func (p *Path) CheckRoomToPreload(size uint64) error {
	const mib = 1 << 20
	tier := p.Memory.Stats()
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

// CheckPreloaded returns ErrNoMemory if the memory tier has less than size bytes of a file that has just been preloaded.
func (p *Path) CheckPreloaded(file format.Label, size uint64) error {
	if p.Memory.Held(memoryKey(file)) < size {
		return fmt.Errorf("%w: other loads or the host's programs took the memory meanwhile; try again", ErrNoMemory)
	}
	return nil
}
