package core

import (
	"context"
	"io"
	"io/fs"
	"sync/atomic"
	"syscall"

	"github.com/scout-archive/scout/internal/posix"
)

// A File keeps an inode alive on all nodes, even with no name, until it is closed.
type File struct {
	client *Client
	file   *posix.File
	ctx    context.Context // never ends, and has the purpose for which the file was opened
	closed atomic.Bool
}

// Open opens an inode of any type. It does not wait for offline data.
func (c *Client) Open(ctx context.Context, ino Ino) (*File, Attr, error) {
	ctx = c.bind(ctx)
	f, a, err := c.fs.Open(ctx, ino)
	return c.opened(ctx, f, a, err)
}

// Create makes a regular file and opens it, or returns EEXIST. With an empty
// name, the file lives until it is closed, unless Link names it first.
func (c *Client) Create(ctx context.Context, who Caller, dir Ino, name string, spec Spec) (*File, Attr, error) {
	ctx = c.bind(ctx)
	f, a, err := c.fs.Create(ctx, who, dir, name, spec)
	return c.opened(ctx, f, a, err)
}

func (c *Client) opened(ctx context.Context, f *posix.File, a Attr, err error) (*File, Attr, error) {
	if err != nil {
		return nil, Attr{}, err
	}
	purpose, _ := posix.PurposeOf(ctx)
	return &File{client: c, file: f, ctx: purposes[purpose]}, a, nil
}

// Ino returns the file's inode number.
func (f *File) Ino() Ino { return f.file.Ino() }

// ReadAt implements io.ReaderAt. It waits for offline data.
func (f *File) ReadAt(p []byte, offset int64) (total int, err error) {
	if offset < 0 {
		return 0, syscall.EINVAL
	}
	for total < len(p) {
		n, _, err := f.client.Read(f.ctx, f.Ino(), p[total:], uint64(offset)+uint64(total), ReadOptions{})
		if err != nil {
			return total, err
		}
		if n == 0 {
			return total, io.EOF
		}
		total += n
	}
	return total, nil
}

// WriteAt implements io.WriterAt. It waits for offline data.
func (f *File) WriteAt(p []byte, offset int64) (total int, err error) {
	if offset < 0 {
		return 0, syscall.EINVAL
	}
	for total < len(p) {
		w, err := f.client.Write(f.ctx, f.Ino(), p[total:], uint64(offset)+uint64(total), WriteOptions{})
		if err != nil {
			return total, err
		}
		total += w.N
	}
	return total, nil
}

// Close does not make writes durable; Client.Sync does.
func (f *File) Close() error { return f.CloseContext(context.Background()) }

// CloseContext is Close, but leaves a file with no name for the leader to free if ctx ends.
func (f *File) CloseContext(ctx context.Context) error {
	if f.closed.Swap(true) {
		return fs.ErrClosed
	}
	return f.file.Close(ctx)
}

// Read reads up to MaxIO bytes atomically; fewer than that and than len(p) only
// at the end of the file. It waits for an offline range to be staged.
func (c *Client) Read(ctx context.Context, ino Ino, p []byte, offset uint64, o ReadOptions) (int, Epoch, error) {
	if err := c.Permitted(ctx, ino, MayRead); err != nil {
		return 0, 0, err
	}
	n, epoch, err := c.fs.Read(ctx, ino, p, offset, o)
	c.Counters().BytesRead.Add(uint64(n))
	return n, epoch, err
}

// Write writes up to MaxIO bytes atomically. It waits for an offline file to be staged.
func (c *Client) Write(ctx context.Context, ino Ino, p []byte, offset uint64, o WriteOptions) (Written, error) {
	w, err := c.fs.Write(c.bind(ctx), ino, p, offset, o)
	c.Counters().BytesWritten.Add(uint64(w.N))
	return w, err
}

// Allocate reserves blocks, zeroes a range or punches a hole.
func (c *Client) Allocate(ctx context.Context, ino Ino, a Allocation) error {
	return c.fs.Allocate(c.bind(ctx), ino, a)
}

// Ranges returns the next runs of data from an offset on, with the file's
// attributes. It returns none only if there are no more.
func (c *Client) Ranges(ctx context.Context, ino Ino, offset uint64) ([]Range, Attr, error) {
	return c.fs.Ranges(ctx, ino, offset)
}

// SeekData is lseek(2) with SEEK_DATA. Offline ranges count as data.
func (c *Client) SeekData(ctx context.Context, ino Ino, offset uint64) (uint64, error) {
	return c.fs.SeekData(ctx, ino, offset)
}

// SeekHole is lseek(2) with SEEK_HOLE.
func (c *Client) SeekHole(ctx context.Context, ino Ino, offset uint64) (uint64, error) {
	return c.fs.SeekHole(ctx, ino, offset)
}

// SetFileLock takes, changes or drops an advisory lock, for all nodes. A
// conflict gives EAGAIN, or with wait, waits until ctx ends.
func (c *Client) SetFileLock(ctx context.Context, l FileLock, wait bool) error {
	return c.node.SetFileLock(ctx, l, wait)
}

// TestFileLock returns a lock that stands in the way of l, or one of type
// Unlock. A holder on another node has PID 0.
func (c *Client) TestFileLock(ctx context.Context, l FileLock) (FileLock, error) {
	return c.node.TestFileLock(ctx, l)
}
