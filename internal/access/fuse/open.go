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

	"github.com/scout-archive/scout/internal/access/fuse/wait"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A handle is one open of a regular file.
type handle struct {
	file  *fs.File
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
func wanted(flags uint32) inode.Permission {
	switch {
	case isReadWrite(flags):
		return inode.MayRead | inode.MayWrite
	case mayWrite(flags):
		return inode.MayWrite
	}
	return inode.MayRead
}

// reply gives the kernel a handle. Writes go past the page cache, so that each
// is one atomic request; so do reads that may have to wait for the archive.
func (fsys *fileSystem) reply(h *handle, a *inode.Attr, out *gofuse.OpenOut) {
	h.synchronous, h.protected = h.flags&syscall.O_DSYNC != 0, a.Protection != 0
	out.Fh, out.OpenFlags = fsys.handles.add(h), gofuse.FOPEN_KEEP_CACHE
	if mayWrite(h.flags) || h.flags&syscall.O_DIRECT != 0 || a.OfflineBytes > 0 || fsys.kernel.mustBypassPages(h.state, a) || fsys.kernel.wouldReserve(h.state, a) {
		out.OpenFlags |= gofuse.FOPEN_DIRECT_IO
	}
}

func (fsys *fileSystem) Open(interrupted cancel, in *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	ctx := fsys.killable(interrupted, &in.InHeader)
	defer ctx.end()
	ino := format.Ino(in.NodeId)
	h := &handle{flags: in.Flags, state: fsys.kernel.open(ino, in.Flags)}
	truncates := in.Flags&syscall.O_TRUNC != 0
	if truncates {
		defer fsys.kernel.resizing(ino)()
	}
	var a inode.Attr
	var err error
	h.file, a, err = fsys.open(ctx, &in.InHeader, ino, in.Flags, in.Mode)
	if err != nil {
		fsys.kernel.close(ino, h.flags)
		return fsys.status(&in.InHeader, err)
	}
	if truncates {
		fsys.kernel.tellEmpty(&in.InHeader, &a)
	} else if !fsys.kernel.learn(&a) {
		_ = fsys.kernel.correct(ctx, &a) // fails only if the caller is dying, or the mount stops
	}
	fsys.reply(h, &a, out)
	return gofuse.OK
}

// open has a writer wait for offline data here, where it holds up no one else.
func (fsys *fileSystem) open(ctx context.Context, h *gofuse.InHeader, ino format.Ino, flags, fuseFlags uint32) (*fs.File, inode.Attr, error) {
	if err := fsys.permitOpen(ctx, ino, flags); err != nil {
		return nil, inode.Attr{}, err
	}
	file, a, err := fsys.session(h).Open(ctx, ino)
	switch {
	case err != nil:
		return nil, a, err
	case flags&syscall.O_TRUNC != 0:
		mode := a.Mode
		change := fs.AttrChange{Size: new(uint64), DropSetID: fuseFlags&gofuse.OPEN_KILL_SUIDGID != 0}
		if a, err = fsys.session(h).SetAttr(ctx, ino, change); err == nil && a.Mode != mode {
			fsys.kernel.notifyAttrs(ino)
		}
	case mayWrite(flags) && a.OfflineBytes > 0 && flags&syscall.O_NONBLOCK == 0:
		err = fsys.session(h).Tiering().AwaitOnline(ctx, ino)
	}
	if err != nil {
		fsys.close(file)
		return nil, a, err
	}
	return file, a, nil
}

func (fsys *fileSystem) Create(interrupted cancel, in *gofuse.CreateIn, name string, out *gofuse.CreateOut) gofuse.Status {
	at, how := place(&in.InHeader, name), created
	for {
		file, a, err := fsys.session(&in.InHeader).Create(fsys.ctx, at.Dir, name, fs.Spec{Mode: in.Mode, Umask: in.Umask})
		if errors.Is(err, syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
			how = opened
			if file, a, err = fsys.openExisting(interrupted, in, at); errors.Is(err, syscall.ENOENT) {
				continue
			} else if err != nil {
				return fsys.status(&in.InHeader, err)
			}
		}
		if err != nil {
			return fsys.dirStatus(&in.InHeader, err)
		}
		h := &handle{file: file, flags: in.Flags, state: fsys.kernel.open(a.Ino, in.Flags)}
		if fsys.kernel.isOvertaken(&a) {
			// Another node may be writing to the file already, and have been told that no one here has it open.
			fsys.refresh(fsys.ctx, a.Ino)
		}
		fsys.kernel.entry(&in.InHeader, name, &a, how, &out.EntryOut)
		fsys.reply(h, &a, &out.OpenOut)
		return gofuse.OK
	}
}

// openExisting serves a create that lost a race with another node. The kernel
// takes the file for new and checks nothing.
func (fsys *fileSystem) openExisting(interrupted cancel, in *gofuse.CreateIn, at inode.Place) (*fs.File, inode.Attr, error) {
	ctx := fsys.killable(interrupted, &in.InHeader)
	defer ctx.end()
	a, err := fsys.session(&in.InHeader).Lookup(ctx, at.Dir, at.Name)
	if err == nil && a.Type() != format.Regular {
		return nil, a, syscall.ESTALE // the kernel walks the path again, and finds it
	}
	want := wanted(in.Flags)
	if in.Flags&syscall.O_TRUNC != 0 {
		want |= inode.MayWrite
	}
	if err == nil {
		err = fsys.session(&in.InHeader).Access(ctx, a.Ino, want)
	}
	var file *fs.File
	if err == nil {
		file, a, err = fsys.open(ctx, &in.InHeader, a.Ino, in.Flags, in.OpenFlags)
	}
	if errors.Is(err, syscall.ESTALE) {
		err = syscall.ENOENT
	}
	return file, a, err
}

func (fsys *fileSystem) Tmpfile(interrupted cancel, in *gofuse.CreateIn, out *gofuse.CreateOut) gofuse.Status {
	return fsys.Create(interrupted, in, "", out)
}

func (fsys *fileSystem) Release(_ cancel, in *gofuse.ReleaseIn) { fsys.release(in.Fh) }

func (fsys *fileSystem) release(id uint64) {
	h := fsys.handles.take(id)
	if h == nil {
		return
	}
	for owner := range h.lockOwners {
		_ = fsys.unlock(h, owner) // fails only with the node, whose locks all go
	}
	if h.state != nil {
		fsys.kernel.close(h.file.Ino(), h.flags)
	}
	fsys.close(h.file)
}

func (fsys *fileSystem) close(file *fs.File) {
	if err := file.Close(context.Background()); err != nil && fsys.client.Err() == nil {
		fsys.log.Warn("could not free a deleted file", slog.Uint64("inode", uint64(file.Ino())), slog.String("error", err.Error()))
	}
}

// closeAll closes what the kernel never released.
func (fsys *fileSystem) closeAll(patience time.Duration) {
	fsys.handles.mu.RLock()
	ids := slices.Collect(maps.Keys(fsys.handles.open))
	fsys.handles.mu.RUnlock()
	wait.AtMost(patience, func() {
		for _, id := range ids {
			fsys.release(id)
		}
	})
}
