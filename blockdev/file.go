package blockdev

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Options configures Open.
type Options struct {
	// ReadOnly makes every write fail.
	ReadOnly bool
}

// file is a Device on an image file or a block device.
type file struct {
	f     *os.File
	image bool

	flushes  atomic.Uint64 // how many have begun
	flushMu  sync.Mutex    // held during a flush; guards flushErr
	flushErr error
}

// Open opens an image file or a block device for direct I/O.
func Open(path string, o Options) (Device, error) {
	// Look before opening: opening a FIFO blocks, and a tape rewinds.
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, fmt.Errorf("open %s: %w", path, cause(err))
	case info.IsDir():
		return nil, fmt.Errorf("open %s: is a directory; name a block device or an image file", path)
	case !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice:
		return nil, fmt.Errorf("open %s: not a block device or an image file", path)
	}
	access := os.O_RDWR
	if o.ReadOnly {
		access = os.O_RDONLY
	}
	f, err := os.OpenFile(path, access|unix.O_DIRECT, 0)
	if errors.Is(err, unix.EINVAL) {
		return nil, fmt.Errorf("open %s: its file system has no direct I/O; put the image on one that has, such as ext4 or XFS", path)
	}
	if err != nil {
		return nil, err
	}
	return &file{f: f, image: info.Mode().IsRegular()}, nil
}

// cause strips the operation and the path, which our own messages supply.
func cause(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

var errPastEnd = errors.New("past the end of the device")

func (d *file) ReadAt(p []byte, at BlockNo) error {
	return d.describe("read", p, at, d.read(p, at))
}

func (d *file) WriteAt(p []byte, at BlockNo) error {
	return d.describe("write", p, at, d.write(p, at))
}

func (d *file) describe(verb string, p []byte, at BlockNo, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %d bytes at block %d of %s: %w", verb, len(p), at, d.f.Name(), cause(err))
}

func byteOffset(p []byte, at BlockNo) (int64, error) {
	if len(p)%BlockSize != 0 {
		return 0, errors.New("not a whole number of blocks")
	}
	if at > BlockNo((math.MaxInt64-int64(len(p)))/BlockSize) {
		return 0, errPastEnd
	}
	return int64(at) * BlockSize, nil
}

func (d *file) read(p []byte, at BlockNo) error {
	offset, err := byteOffset(p, at)
	if err != nil {
		return err
	}
	buf, bounce := p, misalignment(p) != 0
	if bounce {
		buf = Buffer(len(p) / BlockSize)
	}
	n, err := d.f.ReadAt(buf, offset)
	// After a partial last block, the retry is unaligned and fails with EINVAL.
	if errors.Is(err, io.EOF) || n%BlockSize != 0 {
		return errPastEnd
	}
	if bounce {
		copy(p, buf)
	}
	return err
}

func (d *file) write(p []byte, at BlockNo) error {
	offset, err := byteOffset(p, at)
	if err != nil {
		return err
	}
	if d.image { // The kernel bounds only block devices.
		size, err := d.Size()
		if err != nil {
			return err
		}
		if uint64(at)+uint64(len(p)/BlockSize) > size {
			return errPastEnd
		}
	}
	if misalignment(p) != 0 {
		p = append(Buffer(len(p) / BlockSize)[:0], p...)
	}
	_, err = d.f.WriteAt(p, offset)
	return err
}

// Flush runs one fdatasync at a time and remembers a failure. The kernel reports a
// failed write-back to only one caller, and only once, so a concurrent or later
// fdatasync could succeed although writes were lost.
//
// Callers that wait together share one fdatasync: one that began after a caller
// arrived covers all of that caller's writes.
func (d *file) Flush() error {
	begun := d.flushes.Load()
	d.flushMu.Lock()
	defer d.flushMu.Unlock()
	if d.flushErr != nil || d.flushes.Load() != begun {
		return d.flushErr
	}
	d.flushes.Add(1)
	if err := d.datasync(); err != nil {
		d.flushErr = fmt.Errorf("flush %s: %w; earlier writes may be lost", d.f.Name(), err)
	}
	return d.flushErr
}

func (d *file) datasync() error {
	conn, err := d.f.SyscallConn()
	if err != nil {
		return err
	}
	var syncErr error = unix.EINTR
	for err == nil && errors.Is(syncErr, unix.EINTR) {
		err = conn.Control(func(fd uintptr) { syncErr = unix.Fdatasync(int(fd)) })
	}
	if err != nil {
		return err
	}
	return syncErr
}

func (d *file) Size() (uint64, error) {
	end, err := d.f.Seek(0, io.SeekEnd)
	if err != nil {
		return 0, fmt.Errorf("size of %s: %w", d.f.Name(), cause(err))
	}
	return uint64(end) / BlockSize, nil
}

func (d *file) Close() error { return d.f.Close() }
