package fuse

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/access/fuse/wait"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node/filelocks"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock/filelock"
)

// A handle is one open of a regular file.
type handle struct {
	file  *fs.File
	state *kernelcache.File // nil if the kernel does not know of the handle
	flags uint32            // of open(2)
	// synchronous is O_SYNC or O_DSYNC. Of the requests that change a file, only a write tells its flags.
	synchronous bool
	// protected says that the file was append-only or immutable when it was opened.
	protected bool

	lockOwners handleOwners
}

// openFiles has the handles of regular files, and the file locks that were taken through them.
type openFiles struct {
	// ctx ends when the mount stops, and nodeCtx when the node does.
	ctx, nodeCtx context.Context
	log          *slog.Logger
	sessions     sessions
	cache        *kernelcache.Cache
	fileLocks    *filelocks.Table
	lockOwners   lockOwners

	mu      sync.RWMutex
	handles map[uint64]*handle
	last    uint64
}

func (t *openFiles) add(h *handle) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.last++
	t.handles[t.last] = h
	return t.last
}

func (t *openFiles) get(id uint64) *handle {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.handles[id]
}

func (t *openFiles) take(id uint64) *handle {
	t.mu.Lock()
	defer t.mu.Unlock()
	h := t.handles[id]
	delete(t.handles, id)
	return h
}

func isReadWrite(flags uint32) bool { return flags&syscall.O_ACCMODE == syscall.O_RDWR }
func mayWrite(flags uint32) bool    { return flags&syscall.O_ACCMODE != syscall.O_RDONLY }

// wanted returns what a handle with these flags can do.
func wanted(flags uint32) inode.Permission {
	switch {
	case isReadWrite(flags):
		return inode.MayRead | inode.MayWrite
	case mayWrite(flags):
		return inode.MayWrite
	}
	return inode.MayRead
}

// open opens a file for a request. A writer waits for offline data here, where it holds
// up no one else. In a write it would hold the kernel's lock on the file meanwhile.
func (t *openFiles) open(ctx context.Context, h *gofuse.InHeader, ino format.Ino, flags, fuseFlags uint32) (*fs.File, inode.Attr, error) {
	// The kernel has checked the mode, but does not know whether the file is immutable or append-only.
	if err := t.sessions.own().PermitOpen(ctx, ino, wanted(flags), flags&syscall.O_APPEND != 0); err != nil {
		return nil, inode.Attr{}, err
	}
	file, a, err := t.sessions.caller(h).Open(ctx, ino)
	switch {
	case err != nil:
		return nil, a, err
	case flags&syscall.O_TRUNC != 0:
		mode := a.Mode
		change := fs.AttrChange{Size: new(uint64), DropSetID: fuseFlags&gofuse.OPEN_KILL_SUIDGID != 0}
		a, err = t.sessions.caller(h).SetAttr(ctx, ino, change)
		if err == nil && a.Mode != mode {
			t.cache.Kernel.InvalidateAttrs(ino)
		}
	case mayWrite(flags) && a.OfflineBytes > 0 && flags&syscall.O_NONBLOCK == 0:
		err = t.sessions.caller(h).Tiering().AwaitOnline(ctx, ino)
	}
	if err != nil {
		t.close(file)
		return nil, a, err
	}
	return file, a, nil
}

// openExisting serves a create that lost a race with another node. The kernel
// takes the file for new and checks nothing, so the permissions are checked here.
func (t *openFiles) openExisting(interrupted cancel, in *gofuse.CreateIn, at inode.Place) (*fs.File, inode.Attr, error) {
	ctx := newRequestContext(t.ctx, interrupted, &in.InHeader)
	defer ctx.end()
	a, err := t.sessions.caller(&in.InHeader).Lookup(ctx, at.Dir, at.Name)
	if err == nil && a.Type() != format.Regular {
		return nil, a, syscall.ESTALE // the kernel walks the path again, and finds it
	}
	want := wanted(in.Flags)
	if in.Flags&syscall.O_TRUNC != 0 {
		want |= inode.MayWrite
	}
	if err == nil {
		err = t.sessions.caller(&in.InHeader).Access(ctx, a.Ino, want)
	}
	var file *fs.File
	if err == nil {
		file, a, err = t.open(ctx, &in.InHeader, a.Ino, in.Flags, in.OpenFlags)
	}
	if errors.Is(err, syscall.ESTALE) {
		err = syscall.ENOENT
	}
	return file, a, err
}

// reply gives the kernel a handle. Writes go past the page cache, so that each
// is one atomic request; so do reads that may have to wait for the archive.
func (t *openFiles) reply(h *handle, a *inode.Attr, out *gofuse.OpenOut) {
	h.synchronous, h.protected = h.flags&syscall.O_DSYNC != 0, a.Protection != 0
	if mayWrite(h.flags) {
		h.file.MarkWriting()
	}
	out.Fh, out.OpenFlags = t.add(h), gofuse.FOPEN_KEEP_CACHE
	if mayWrite(h.flags) || h.flags&syscall.O_DIRECT != 0 || a.OfflineBytes > 0 ||
		t.cache.Mappings.IsProtectedAndMappable(h.state, a) || t.cache.Mappings.WouldReserve(h.state, a) {
		out.OpenFlags |= gofuse.FOPEN_DIRECT_IO
	}
}

// release ends a handle, and the file locks that are left on it.
func (t *openFiles) release(id uint64) {
	h := t.take(id)
	if h == nil {
		return
	}
	t.lockOwners.release(&h.lockOwners, func(owner fileOwner) {
		_ = t.unlock(owner) // fails only with the node, whose locks all go
	})
	if h.state != nil {
		t.cache.CloseFile(h.file.Ino(), wanted(h.flags))
	}
	t.close(h.file)
}

func (t *openFiles) close(file *fs.File) {
	if err := file.Close(context.Background()); err != nil && t.nodeCtx.Err() == nil {
		t.log.Warn("could not free a deleted file", slog.Uint64("inode", uint64(file.Ino())), slog.String("error", err.Error()))
	}
}

// releaseAll closes what the kernel never released.
func (t *openFiles) releaseAll(timeout time.Duration) {
	t.mu.RLock()
	ids := slices.Collect(maps.Keys(t.handles))
	t.mu.RUnlock()
	wait.AtMost(timeout, func() {
		for _, id := range ids {
			t.release(id)
		}
	})
}

func (t *openFiles) setLock(ctx context.Context, in *gofuse.LkIn, mayWait bool) error {
	h := t.get(in.Fh)
	if h == nil {
		return syscall.EBADF
	}
	owner, l := fileLock(in)
	t.lockOwners.add(&h.lockOwners, fileOwner{h.file.Ino(), owner})
	err := t.fileLocks.Set(ctx, l, mayWait)
	if err != nil || l.Type == filelock.Unlock {
		return err
	}
	if h.flags&syscall.O_APPEND != 0 {
		// A program that appends under a lock can then learn where its record went. The kernel
		// works that offset out from its own size, before it sends the write.
		t.cache.Corrector.RefreshAndCorrect(h.file.Ino())
	}
	return nil
}

func (t *openFiles) unlock(owner fileOwner) error {
	return t.fileLocks.Set(t.ctx, owner.lock(owner.ino), false)
}
