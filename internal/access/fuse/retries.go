package fuse

import (
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// retryWindow is how long a path walk may take to come back, and then to finish.
const retryWindow = 2 * time.Second

// retries keeps ESTALE from programs. Between a lookup and the use of its
// inode, another node may delete the inode. The kernel then walks the path
// again, but only once, so the inodes of that second walk are kept open.
type retries struct {
	count   atomic.Int32
	mu      sync.Mutex
	threads map[uint32]time.Time
}

func (r *retries) expect(thread uint32) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.threads == nil {
		r.threads = map[uint32]time.Time{}
	}
	r.threads[thread] = time.Now().Add(retryWindow)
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

// lookup is the client's, with the inode kept open for a while where that is needed.
func (fsys *fileSystem) lookup(thread uint32, at inode.Place) (inode.Attr, error) {
	for {
		a, err := fsys.ownSession().Lookup(fsys.ctx, at.Dir, at.Name)
		if err != nil || !fsys.retries.expected(thread, a.Type()) {
			return a, err
		}
		file, _, err := fsys.ownSession().Open(fsys.ctx, a.Ino)
		if err == nil {
			id := fsys.handles.add(&handle{file: file})
			time.AfterFunc(retryWindow, func() { fsys.release(id) })
		}
		if !errors.Is(err, syscall.ESTALE) {
			return a, err
		}
	}
}
