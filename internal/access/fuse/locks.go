package fuse

import (
	"context"
	"errors"
	"math"
	"syscall"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/core"
)

// flockFlag is FUSE_LK_FLOCK.
const flockFlag = 1

// A lockOwner is a process, for fcntl locks, or an open file, for flock and OFD locks.
type lockOwner struct {
	id    uint64
	flock bool
}

func (o lockOwner) lock(ino core.Ino) core.FileLock {
	l := core.FileLock{Ino: uint64(ino), Flock: o.flock, Type: core.Unlock, End: math.MaxInt64}
	l.Owner.ID = o.id
	return l
}

func fileLock(in *gofuse.LkIn) (lockOwner, core.FileLock) {
	owner := lockOwner{in.Owner, in.LkFlags&flockFlag != 0}
	l := owner.lock(core.Ino(in.NodeId))
	l.Start, l.End, l.PID = in.Lk.Start, in.Lk.End, in.Lk.Pid
	switch in.Lk.Typ {
	case syscall.F_RDLCK:
		l.Type = core.Shared
	case syscall.F_WRLCK:
		l.Type = core.Exclusive
	}
	return owner, l
}

func (fs *fileSystem) GetLk(_ cancel, in *gofuse.LkIn, out *gofuse.LkOut) gofuse.Status {
	_, l := fileLock(in)
	other, err := fs.client.TestFileLock(fs.ctx, l)
	out.Lk = gofuse.FileLock{Start: other.Start, End: other.End, Pid: other.PID, Typ: syscall.F_UNLCK}
	switch other.Type {
	case core.Shared:
		out.Lk.Typ = syscall.F_RDLCK
	case core.Exclusive:
		out.Lk.Typ = syscall.F_WRLCK
	case core.Unlock:
	}
	return fs.status(&in.InHeader, err)
}

// releaseLag covers the kernel's sending RELEASE after close has returned. A
// flock lock that has just been closed would otherwise still be in the way.
const releaseLag = 20 * time.Millisecond

func (fs *fileSystem) SetLk(_ cancel, in *gofuse.LkIn) gofuse.Status {
	err := fs.setLock(fs.ctx, in, false)
	if errors.Is(err, syscall.EAGAIN) && in.LkFlags&flockFlag != 0 {
		ctx, stop := context.WithTimeoutCause(fs.ctx, releaseLag, syscall.EAGAIN)
		defer stop()
		err = fs.setLock(ctx, in, true)
	}
	return fs.status(&in.InHeader, err)
}

func (fs *fileSystem) SetLkw(interrupted cancel, in *gofuse.LkIn) gofuse.Status {
	ctx := fs.killable(interrupted, &in.InHeader)
	defer ctx.end()
	ctx.anySignal = true
	return fs.status(&in.InHeader, fs.setLock(ctx, in, true))
}

func (fs *fileSystem) setLock(ctx context.Context, in *gofuse.LkIn, wait bool) error {
	h := fs.handles.get(in.Fh)
	if h == nil {
		return syscall.EBADF
	}
	owner, l := fileLock(in)
	err := fs.client.SetFileLock(ctx, l, wait)
	if err != nil || l.Type == core.Unlock {
		return err
	}
	h.addLockOwner(owner)
	if h.flags&syscall.O_APPEND != 0 {
		fs.correctSize(h.file.Ino())
	}
	return nil
}

func (h *handle) addLockOwner(owner lockOwner) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.lockOwners == nil {
		h.lockOwners = map[lockOwner]struct{}{}
	}
	h.lockOwners[owner] = struct{}{}
}

// correctSize lets a program that appends under a lock learn where its record went.
// The kernel works that offset out from its own size, before it sends the write.
func (fs *fileSystem) correctSize(ino core.Ino) {
	a, err := fs.client.Stat(fs.ctx, ino)
	if err == nil && !fs.kernel.learn(&a) {
		_ = fs.kernel.correct(fs.ctx, &a) // fails only as the mount stops
	}
}

// Flush drops the closing process's fcntl locks. The owners that are left at
// the handle's release are the open file's own.
func (fs *fileSystem) Flush(_ cancel, in *gofuse.FlushIn) gofuse.Status {
	h, owner := fs.handles.get(in.Fh), lockOwner{id: in.LockOwner}
	if h == nil {
		return gofuse.EBADF
	}
	h.mu.Lock()
	delete(h.lockOwners, owner)
	h.mu.Unlock()
	return fs.status(&in.InHeader, fs.unlock(h, owner))
}

func (fs *fileSystem) unlock(h *handle, owner lockOwner) error {
	return fs.client.SetFileLock(fs.ctx, owner.lock(h.file.Ino()), false)
}
