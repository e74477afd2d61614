package erasure

import (
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Pieces bypass the page cache where the file system allows: archived data is
// not read again soon, and a scrub must see the disk rather than memory.

// setDirect turns direct I/O on or off.
func setDirect(f *os.File, on bool) error {
	flags, err := unix.FcntlInt(f.Fd(), unix.F_GETFL, 0)
	if err != nil {
		return err
	}
	flags &^= unix.O_DIRECT
	if on {
		flags |= unix.O_DIRECT
	}
	_, err = unix.FcntlInt(f.Fd(), unix.F_SETFL, flags)
	return err
}

// transfer reads or writes directly if the file system takes that, at this
// alignment, and through the cache if not.
func transfer(f *os.File, op func([]byte, int64) (int, error), buf []byte, offset int64) (n int, direct bool, err error) {
	if len(buf)%alignment == 0 && offset%alignment == 0 && setDirect(f, true) == nil {
		if n, err = op(buf, offset); !errors.Is(err, unix.EINVAL) {
			return n, true, err
		}
	}
	if err := setDirect(f, false); err != nil {
		return 0, false, err
	}
	n, err = op(buf, offset)
	return n, false, err
}

// readSlot reads the first need bytes of a slot. It opens the file each time,
// which costs little beside a cell, and leaves nothing open if it is abandoned.
func readSlot(name string, slot []byte, need int, offset int64) error {
	f, err := os.Open(name)
	if err != nil {
		return err
	}
	defer closeQuietly(f)
	n, _, err := transfer(f, f.ReadAt, slot[:(need+alignment-1)/alignment*alignment], offset)
	switch {
	case n >= need:
		return nil
	case errors.Is(err, io.EOF):
		return fmt.Errorf("%w: cut short", repo.ErrCorrupt)
	}
	return err
}

// writeSlot starts writeback at once if the write was cached, so that the final
// sync has little left to do within its time limit.
func writeSlot(f *os.File, slot []byte, offset int64) error {
	_, direct, err := transfer(f, f.WriteAt, slot, offset)
	if err == nil && !direct && len(slot)%alignment == 0 {
		dropCache(f)
	}
	return err
}

// dropCache starts writing a file's dirty pages and drops its clean ones. It is
// only advice: the sync reports any failure to write.
func dropCache(f *os.File) { _ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) }

// closeQuietly closes what was only read, or is being thrown away.
func closeQuietly(c io.Closer) { _ = c.Close() }
