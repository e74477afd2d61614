package mount

import (
	"context"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/core"
)

// Ioctl must not answer ENOSYS, which programs do not expect of a file.
func (fs *fileSystem) Ioctl(cancel, *fuse.IoctlIn, []byte, *fuse.IoctlOut, []byte) fuse.Status {
	return fuse.Status(syscall.ENOTTY)
}

// permitOpen checks what the kernel cannot know about an open with these flags.
func (fs *fileSystem) permitOpen(ctx context.Context, ino core.Ino, flags uint32) error {
	return fs.client.Permitted(ctx, ino, wanted(flags))
}
