package client

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	vfs "github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A File is an open file or directory, like an [os.File]. It keeps the file alive
// on all nodes, even with no name, until it is closed. It is safe for concurrent use.
//
// A read waits until its range has been staged, and a write until the whole file
// has, even while no agent is running. Each of up to 1 MiB is atomic. Devices,
// FIFOs and sockets can be opened, but give [syscall.EINVAL] when read or written.
type File struct {
	client  *Client
	ref     *vfs.File
	name    string
	flag    int
	writer  uint64             // tells its writes from those of other Files
	version format.DataVersion // or 0 for any

	ctx    context.Context
	cancel context.CancelCauseFunc
	closed atomic.Bool

	mu sync.Mutex // guards the rest, for the length of a call that moves them
	// offset is where Read and Write go on, and listPos the position of the last entry that ReadDir gave.
	offset  int64
	listPos uint64
	listing vfs.Listing
}

func (f *File) do(op string, call func(context.Context) error) error {
	if f.closed.Load() {
		return pathError(op, f.name, fs.ErrClosed)
	}
	err := f.client.do(f.ctx, call)
	if errors.Is(err, io.EOF) {
		return io.EOF
	}
	return pathError(op, f.name, err)
}

// Close interrupts the File's running calls. It does not make writes durable; [Client.Sync] does.
func (f *File) Close() error {
	if f.closed.Swap(true) {
		return pathError("close", f.name, fs.ErrClosed)
	}
	f.cancel(fs.ErrClosed)
	return pathError("close", f.name, f.client.do(context.Background(), f.ref.Close))
}

// Stat describes the file as it is now. The result's Sys method returns an [*Attr].
func (f *File) Stat() (info fs.FileInfo, err error) {
	err = f.do("stat", func(ctx context.Context) error {
		a, err := f.client.session.Stat(ctx, f.ref.Ino())
		if err == nil {
			info = &fileInfo{path.Base(f.name), newAttr(&a)}
		}
		return err
	})
	return info, err
}

// Read implements [io.Reader].
func (f *File) Read(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := f.ReadAt(p, f.offset)
	f.offset += int64(n)
	if n > 0 && errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// ReadAt implements [io.ReaderAt].
func (f *File) ReadAt(p []byte, offset int64) (total int, err error) {
	err = f.do("read", func(ctx context.Context) error {
		if err := checkTransfer(reads(f.flag), offset); err != nil {
			return err
		}
		for total < len(p) {
			n, err := f.readVersion(ctx, p[total:], uint64(offset)+uint64(total))
			total += n
			if err != nil {
				return err
			}
			if n == 0 {
				return io.EOF
			}
		}
		return nil
	})
	return total, err
}

func checkTransfer(allowed bool, offset int64) error {
	switch {
	case !allowed:
		return syscall.EBADF
	case offset < 0:
		return syscall.EINVAL
	}
	return nil
}

// Write implements [io.Writer].
func (f *File) Write(p []byte) (n int, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, f.offset, err = f.write(p, f.offset)
	return n, err
}

// WriteAt implements [io.WriterAt]. With [os.O_APPEND] it gives [syscall.EINVAL].
func (f *File) WriteAt(p []byte, offset int64) (int, error) {
	if f.flag&os.O_APPEND != 0 {
		return 0, pathError("write", f.name, syscall.EINVAL)
	}
	n, _, err := f.write(p, offset)
	return n, err
}

// writeBuffers hold what is being written. The caller's memory may be a mapping that changes
// meanwhile, and bytes that changed between their checksum and the device would pass for damage.
var writeBuffers = sync.Pool{New: func() any { return new([inode.MaxIO]byte) }}

func (f *File) write(p []byte, offset int64) (total int, end int64, err error) {
	err = f.do("write", func(ctx context.Context) error {
		if err := checkTransfer(writes(f.flag), offset); err != nil {
			return err
		}
		buf := writeBuffers.Get().(*[inode.MaxIO]byte)
		defer writeBuffers.Put(buf)
		for total < len(p) {
			piece := buf[:copy(buf[:], p[total:])]
			w, err := f.client.session.Write(ctx, f.ref.Ino(), piece, uint64(offset), vfs.WriteOptions{Append: f.flag&os.O_APPEND != 0, Writer: f.writer})
			if err != nil {
				return err
			}
			total, offset = total+w.N, int64(w.Offset)+int64(w.N)
		}
		if f.flag&os.O_SYNC != 0 {
			return f.ref.Sync(ctx)
		}
		return nil
	})
	return total, offset, err
}

// Truncate sets the file's size. Unless that is 0, it waits for offline data.
func (f *File) Truncate(size int64) error {
	return f.do("truncate", func(ctx context.Context) error {
		if !writes(f.flag) {
			return syscall.EINVAL
		}
		return f.client.setAttr(ctx, f.ref.Ino(), AttrChange{Size: &size})
	})
}

// Seek implements [io.Seeker]. It also takes SEEK_DATA and SEEK_HOLE, as lseek(2)
// does; offline ranges count as data. A seek to the start rewinds a directory.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.do("seek", func(ctx context.Context) (err error) {
		if offset, err = f.seek(ctx, offset, whence); err == nil && offset < 0 {
			return syscall.EINVAL
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	f.offset = offset
	if offset == 0 {
		f.listPos, f.listing = 0, vfs.Listing{}
	}
	return offset, nil
}

// seek returns a negative offset if the sum overflows.
func (f *File) seek(ctx context.Context, offset int64, whence int) (int64, error) {
	switch c, ino := f.client.session, f.ref.Ino(); whence {
	case io.SeekStart:
		return offset, nil
	case io.SeekCurrent:
		return f.offset + offset, nil
	case io.SeekEnd:
		a, err := c.Stat(ctx, ino)
		return int64(a.Size) + offset, err
	case unix.SEEK_DATA, unix.SEEK_HOLE:
		find := c.SeekData
		if whence == unix.SEEK_HOLE {
			find = c.SeekHole
		}
		at, err := find(ctx, ino, uint64(offset))
		return int64(at), cmp.Or(f.checkVersionUnchanged(ctx), err)
	}
	return 0, syscall.EINVAL
}

// checkVersionUnchanged keeps a copier from taking the holes of later contents for those of its version.
func (f *File) checkVersionUnchanged(ctx context.Context) error {
	if f.version == 0 {
		return nil
	}
	_, err := f.readVersion(ctx, nil, 0)
	return err
}
