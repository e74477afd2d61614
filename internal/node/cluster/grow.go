package cluster

import (
	"context"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/signature"
)

// endBlocks holds every signature that is placed from the end of a device.
const endBlocks = 1 << 20 / blockdev.BlockSize

// Grow adds to the volume whatever its devices have gained. Every host must already see their new size.
func (v *View) Grow(ctx context.Context) error {
	commit, err := v.node.Volume().LastCommit()
	if err != nil {
		return err
	}
	for r := range format.Regions {
		if r == format.Meta && !v.node.Volume().Split() {
			continue
		}
		if err := requireCleanEnd(v.node.Volume().Device(r), commit.DeviceBlocks[r]); err != nil {
			return fmt.Errorf("the %s device: %w", r, err)
		}
	}
	return v.node.Leader.Grow(ctx)
}

// requireCleanEnd refuses new space that ends with another format's signature, on which
// udev could act at the next boot. It does not wipe that: no lock covers the space,
// so another node's grow could have given it to a file by the time that the write arrives.
func requireCleanEnd(dev blockdev.Device, used uint64) error {
	size, err := dev.Size()
	if err != nil || size <= used {
		return err
	}
	from := max(used, size-endBlocks)
	found, err := signature.DetectFrom(byteReader{dev}, int64(from)*blockdev.BlockSize, int64(size)*blockdev.BlockSize)
	if err != nil || found == "" {
		return err
	}
	return fmt.Errorf("its new space ends with a signature of %s; if nothing else uses that space, "+
		"erase it with dd if=/dev/zero of=DEVICE bs=%d seek=%d count=%d conv=notrunc,fsync and grow again", found, blockdev.BlockSize, from, size-from)
}

// byteReader reads whole blocks of a device, by their offset in bytes.
type byteReader struct{ dev blockdev.Device }

func (r byteReader) ReadAt(p []byte, offset int64) (int, error) {
	if err := r.dev.ReadAt(p, blockdev.BlockNo(offset/blockdev.BlockSize)); err != nil {
		return 0, err
	}
	return len(p), nil
}
