package fuse

import (
	"context"
	"errors"
	"math"
	"syscall"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock/filelock"
)

// flockFlag is FUSE_LK_FLOCK.
const flockFlag = 1

// A lockOwner is a process, for fcntl locks, or an open file, for flock and OFD locks.
type lockOwner struct {
	id    uint64
	flock bool
}

func (o lockOwner) lock(ino format.Ino) filelock.Lock {
	l := filelock.Lock{Ino: uint64(ino), Flock: o.flock, Type: filelock.Unlock, End: math.MaxInt64}
	l.Owner.ID = o.id
	return l
}

func fileLock(in *gofuse.LkIn) (lockOwner, filelock.Lock) {
	owner := lockOwner{in.Owner, in.LkFlags&flockFlag != 0}
	l := owner.lock(format.Ino(in.NodeId))
	l.Start, l.End, l.PID = in.Lk.Start, in.Lk.End, in.Lk.Pid
	switch in.Lk.Typ {
	case syscall.F_RDLCK:
		l.Type = filelock.Shared
	case syscall.F_WRLCK:
		l.Type = filelock.Exclusive
	}
	return owner, l
}

func (fsys *fileSystem) GetLk(_ cancel, in *gofuse.LkIn, out *gofuse.LkOut) gofuse.Status {
	_, l := fileLock(in)
	other, err := fsys.fileLocks.Test(fsys.ctx, l)
	out.Lk = gofuse.FileLock{Start: other.Start, End: other.End, Pid: other.PID, Typ: syscall.F_UNLCK}
	switch other.Type {
	case filelock.Shared:
		out.Lk.Typ = syscall.F_RDLCK
	case filelock.Exclusive:
		out.Lk.Typ = syscall.F_WRLCK
	case filelock.Unlock:
	}
	return fsys.status(&in.InHeader, err)
}

// releaseLag covers the kernel's sending RELEASE after close has returned. A
// flock lock that has just been closed would otherwise still be in the way.
const releaseLag = 20 * time.Millisecond

func (fsys *fileSystem) SetLk(_ cancel, in *gofuse.LkIn) gofuse.Status {
	err := fsys.files.setLock(fsys.ctx, in, false)
	if errors.Is(err, syscall.EAGAIN) && in.LkFlags&flockFlag != 0 {
		ctx, stop := context.WithTimeoutCause(fsys.ctx, releaseLag, syscall.EAGAIN)
		defer stop()
		err = fsys.files.setLock(ctx, in, true)
	}
	return fsys.status(&in.InHeader, err)
}

func (fsys *fileSystem) SetLkw(interrupted cancel, in *gofuse.LkIn) gofuse.Status {
	ctx := newRequestContext(fsys.ctx, interrupted, &in.InHeader)
	defer ctx.end()
	ctx.anySignal = true
	return fsys.status(&in.InHeader, fsys.files.setLock(ctx, in, true))
}

// Flush drops the closing process's fcntl locks.
func (fsys *fileSystem) Flush(_ cancel, in *gofuse.FlushIn) gofuse.Status {
	h := fsys.files.get(in.Fh)
	if h == nil {
		return gofuse.EBADF
	}
	process := fileOwner{h.file.Ino(), lockOwner{id: in.LockOwner}}
	fsys.files.lockOwners.flush(&h.lockOwners, process)
	return fsys.status(&in.InHeader, fsys.files.unlock(process))
}
