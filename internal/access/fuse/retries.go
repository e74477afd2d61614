package fuse

import (
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// retries keeps ESTALE from programs. Between a lookup and the use of its
// inode, another node may delete the inode. The kernel then walks the path
// again, but only once, so the inodes of that second walk are kept open.
type retries struct {
	// ctx ends when the mount stops.
	ctx      context.Context
	sessions sessions
	files    *openFiles

	// count is the size of threads, so that most lookups take no mutex.
	count   atomic.Int32
	mu      sync.Mutex
	threads map[uint32]time.Time
}

// expect notes a thread that is about to get ESTALE.
func (r *retries) expect(thread uint32) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.threads == nil {
		r.threads = map[uint32]time.Time{}
	}
	r.threads[thread] = time.Now().Add(kernelcache.RetryWindow)
	r.count.Store(int32(len(r.threads)))
}

// expected reports whether a thread may be on its second walk, and has found what it could lose.
func (r *retries) expected(thread uint32, found format.FileType) bool {
	if r.count.Load() == 0 {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(r.threads, func(_ uint32, until time.Time) bool { return now.After(until) })
	r.count.Store(int32(len(r.threads)))
	_, ok := r.threads[thread]
	return ok && found != format.Directory
}

// lookup finds a name, and keeps its inode open for a while if the thread may be on its second walk.
func (r *retries) lookup(thread uint32, at inode.Place) (inode.Attr, error) {
	for {
		a, err := r.sessions.own().Lookup(r.ctx, at.Dir, at.Name)
		if err != nil || !r.expected(thread, a.Type()) {
			return a, err
		}
		file, _, err := r.sessions.own().Open(r.ctx, a.Ino)
		if err == nil {
			id := r.files.add(&handle{file: file})
			time.AfterFunc(kernelcache.RetryWindow, func() { r.files.release(id) })
		}
		if !errors.Is(err, syscall.ESTALE) {
			return a, err
		}
	}
}
