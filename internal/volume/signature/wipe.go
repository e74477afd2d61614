package signature

import (
	"errors"
	"io"
	"os"
)

// wipeBytes reaches the farthest signature that blkid looks for, which is the last place of LUKS2's second header.
const wipeBytes = 4<<20 + 64*kib

// Wipe zeroes both ends of a device or an image, durably. That removes the
// signatures of far more formats than Detect knows.
func Wipe(path string) (err error) {
	// A device may end inside a block, so this goes through the page cache.
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	zeros := make([]byte, min(size, wipeBytes))
	for _, offset := range []int64{size - int64(len(zeros)), 0} {
		if _, err := f.WriteAt(zeros, offset); err != nil {
			return err
		}
	}
	return f.Sync()
}
