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

	"github.com/scout-archive/scout/internal/core"
)

// A handle is one open of a regular file.
type handle struct {
	file  *core.File
	state *fileState // nil if the kernel does not know of the handle
	flags uint32     // of open(2)
	// synchronous is O_SYNC or O_DSYNC. Of the requests that change a file, only a write tells its flags.
	synchronous bool
	// protected says that the file was append-only or immutable when it was opened.
	protected bool

	mu         sync.Mutex
	lockOwners map[lockOwner]struct{} // that have taken locks through it
}

type handles struct {
	mu   sync.RWMutex
	open map[uint64]*handle
	last uint64
}

func (t *handles) add(h *handle) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[uint64]*handle{}
	}
	t.last++
	t.open[t.last] = h
	return t.last
}

func (t *handles) get(id uint64) *handle {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.open[id]
}

func (t *handles) take(id uint64) *handle {
	t.mu.Lock()
	defer t.mu.Unlock()
	h := t.open[id]
	delete(t.open, id)
	return h
}

func isReadWrite(flags uint32) bool { return flags&syscall.O_ACCMODE == syscall.O_RDWR }
func mayWrite(flags uint32) bool    { return flags&syscall.O_ACCMODE != syscall.O_RDONLY }

// wanted returns what a handle with these flags can do.
func wanted(flags uint32) core.Permission {
	switch {
	case isReadWrite(flags):
		return core.MayRead | core.MayWrite
	case mayWrite(flags):
		return core.MayWrite
	}
	return core.MayRead
}

// reply gives the kernel a handle. Writes go past the page cache, so that each
// is one atomic request; so do reads that may have to wait for the archive.
func (fs *fileSystem) reply(h *handle, a *core.Attr, out *gofuse.OpenOut) {
	h.synchronous, h.protected = h.flags&syscall.O_DSYNC != 0, a.Protection != 0
	out.Fh, out.OpenFlags = fs.handles.add(h), gofuse.FOPEN_KEEP_CACHE
	if mayWrite(h.flags) || h.flags&syscall.O_DIRECT != 0 || a.OfflineBytes > 0 || fs.kernel.mustBypassPages(h.state, a) || fs.kernel.wouldReserve(h.state, a) {
		out.OpenFlags |= gofuse.FOPEN_DIRECT_IO
	}
}

func (fs *fileSystem) Open(interrupted cancel, in *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	ino := core.Ino(in.NodeId)
	h := &handle{flags: in.Flags, state: fs.kernel.open(ino, in.Flags)}
	truncates := in.Flags&syscall.O_TRUNC != 0
	if truncates {
		defer fs.kernel.resizing(ino)()
	}
	var a core.Attr
	var err error
	h.file, a, err = fs.open(ctx, &in.InHeader, ino, in.Flags, in.Mode)
	if err != nil {
		fs.kernel.close(ino, h.flags)
		return fs.status(&in.InHeader, err)
	}
	if truncates {
		fs.kernel.tellEmpty(&in.InHeader, &a)
	} else if !fs.kernel.learn(&a) {
		_ = fs.kernel.correct(ctx, &a) // fails only if the caller is dying, or the mount stops
	}
	fs.reply(h, &a, out)
	return gofuse.OK
}

// open has a writer wait for offline data here, where it holds up no one else.
func (fs *fileSystem) open(ctx context.Context, h *gofuse.InHeader, ino core.Ino, flags, fuseFlags uint32) (*core.File, core.Attr, error) {
	if err := fs.permitOpen(ctx, ino, flags); err != nil {
		return nil, core.Attr{}, err
	}
	file, a, err := fs.client.Open(ctx, ino)
	switch {
	case err != nil:
		return nil, a, err
	case flags&syscall.O_TRUNC != 0:
		mode := a.Mode
		change := core.AttrChange{Size: new(uint64), DropSetID: fuseFlags&gofuse.OPEN_KILL_SUIDGID != 0}
		if a, err = fs.client.SetAttr(ctx, caller(h), ino, change); err == nil && a.Mode != mode {
			fs.kernel.notifyAttrs(ino)
		}
	case mayWrite(flags) && a.OfflineBytes > 0 && flags&syscall.O_NONBLOCK == 0:
		err = fs.client.AwaitOnline(ctx, ino)
	}
	if err != nil {
		fs.close(file)
		return nil, a, err
	}
	return file, a, nil
}

func (fs *fileSystem) Create(interrupted cancel, in *gofuse.CreateIn, name string, out *gofuse.CreateOut) gofuse.Status {
	at, how := place(&in.InHeader, name), created
	for {
		file, a, err := fs.client.Create(fs.ctx, caller(&in.InHeader), at.Dir, name, core.Spec{Mode: in.Mode, Umask: in.Umask})
		if errors.Is(err, syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
			how = opened
			if file, a, err = fs.openExisting(interrupted, in, at); errors.Is(err, syscall.ENOENT) {
				continue
			} else if err != nil {
				return fs.status(&in.InHeader, err)
			}
		}
		if err != nil {
			return fs.dirStatus(&in.InHeader, err)
		}
		h := &handle{file: file, flags: in.Flags, state: fs.kernel.open(a.Ino, in.Flags)}
		if fs.kernel.isOvertaken(&a) {
			// Another node may be writing to the file already, and have been told that no one here has it open.
			fs.refresh(fs.ctx, a.Ino)
		}
		fs.kernel.entry(&in.InHeader, name, &a, how, &out.EntryOut)
		fs.reply(h, &a, &out.OpenOut)
		return gofuse.OK
	}
}

// openExisting serves a create that lost a race with another node. The kernel
// takes the file for new and checks nothing.
func (fs *fileSystem) openExisting(interrupted cancel, in *gofuse.CreateIn, at core.Place) (*core.File, core.Attr, error) {
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	a, err := fs.client.Lookup(ctx, at.Dir, at.Name)
	if err == nil && a.Type() != core.Regular {
		return nil, a, syscall.ESTALE // the kernel walks the path again, and finds it
	}
	want := wanted(in.Flags)
	if in.Flags&syscall.O_TRUNC != 0 {
		want |= core.MayWrite
	}
	if err == nil {
		err = fs.client.Access(ctx, caller(&in.InHeader), a.Ino, want)
	}
	var file *core.File
	if err == nil {
		file, a, err = fs.open(ctx, &in.InHeader, a.Ino, in.Flags, in.OpenFlags)
	}
	if errors.Is(err, syscall.ESTALE) {
		err = syscall.ENOENT
	}
	return file, a, err
}

func (fs *fileSystem) Tmpfile(interrupted cancel, in *gofuse.CreateIn, out *gofuse.CreateOut) gofuse.Status {
	return fs.Create(interrupted, in, "", out)
}

func (fs *fileSystem) Release(_ cancel, in *gofuse.ReleaseIn) { fs.release(in.Fh) }

func (fs *fileSystem) release(id uint64) {
	h := fs.handles.take(id)
	if h == nil {
		return
	}
	for owner := range h.lockOwners {
		_ = fs.unlock(h, owner) // fails only with the node, whose locks all go
	}
	if h.state != nil {
		fs.kernel.close(h.file.Ino(), h.flags)
	}
	fs.close(h.file)
}

func (fs *fileSystem) close(file *core.File) {
	if err := file.Close(); err != nil && fs.client.Err() == nil {
		fs.log.Warn("could not free a deleted file", slog.Uint64("inode", uint64(file.Ino())), slog.String("error", err.Error()))
	}
}

// closeAll closes what the kernel never released.
func (fs *fileSystem) closeAll(patience time.Duration) {
	fs.handles.mu.RLock()
	ids := slices.Collect(maps.Keys(fs.handles.open))
	fs.handles.mu.RUnlock()
	waitAtMost(patience, func() {
		for _, id := range ids {
			fs.release(id)
		}
	})
}
