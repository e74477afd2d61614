package fuse

import (
	"context"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/fs/inode"
)

// nodeEvents is the inode.Kernel through which the file system reaches the kernel's caches.
type nodeEvents struct{ cache *kernelcache.Cache }

// Grew implements inode.Kernel.
func (e nodeEvents) Grew(ctx context.Context, g inode.Growth) (watching bool) {
	if _, own := ctx.(*requestContext); !own {
		return e.cache.Corrector.Grew(g)
	}
	// The change came from this kernel, so the reply brings it the size. But other nodes can show
	// the new size before that, and a stat here must not then answer from the cache.
	if g.Watched {
		e.cache.Kernel.InvalidateAttrs(g.Ino)
	}
	return true
}

// FreeReservations implements inode.Kernel.
func (e nodeEvents) FreeReservations() { e.cache.Mappings.FreeReservations() }
