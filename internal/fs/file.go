package fs

import (
	"context"
	"errors"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/orphan"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A File keeps an inode alive on all nodes, even with no name, until it is closed.
type File struct {
	store *inode.Store
	ino   format.Ino
	// hadName is as of the opening.
	hadName bool
	// writing is set by MarkWriting.
	writing bool
	closed  atomic.Bool
	// knownLosses is for sharing.Losses, whose mutex guards it.
	knownLosses uint64
}

// Open opens an inode of any type. It does not wait for offline data.
func (s Session) Open(ctx context.Context, ino format.Ino) (f *File, a inode.Attr, err error) {
	err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Read)
		if err != nil {
			return err
		}
		if in.Flags&format.FlagFreeing != 0 {
			return syscall.ESTALE
		}
		o.AddOpenRef(ino)
		a = o.Attr(in)
		return o.PermitStat(in)
	})
	if err != nil {
		return nil, a, err
	}
	return newFile(s.store, &a), a, nil
}

func newFile(store *inode.Store, a *inode.Attr) *File {
	if a.Type() == format.Regular {
		store.Heat.Opened(a.Ino, a.Size)
	}
	return &File{store: store, ino: a.Ino, hadName: a.Nlink > 0, knownLosses: store.Node.Sharing.Losses.Reported(a.Ino)}
}

// Ino returns the file's inode number.
func (f *File) Ino() format.Ino { return f.ino }

// MarkWriting says that the file has just been opened for writing. Until it is closed, its namespace will not retain it.
func (f *File) MarkWriting() {
	f.writing = true
	f.store.Writers.Add(f.ino)
}

// Sync makes all that the node has done so far durable. It gives EIO, once, if a write to this file has been lost.
func (f *File) Sync(ctx context.Context) error {
	if err := f.store.Node.Commits.Sync(ctx); err != nil {
		return err
	}
	return f.store.Node.Sharing.Losses.Report(f.ino, &f.knownLosses)
}

// Close does not make writes durable. The last close of a file with no name frees
// it, or if ctx ends first, leaves that to the leader.
func (f *File) Close(ctx context.Context) error {
	if f.closed.Swap(true) {
		return os.ErrClosed
	}
	f.store.Heat.Closed(f.ino)
	if f.writing {
		f.store.Writers.Remove(f.ino)
	}
	// The reference goes before the link count is read. An unlink that finds the file open leaves
	// the freeing to its last close, which in the other order could miss that the name has gone.
	last, mayBeUnlinked := f.store.Node.OpenRefs.Drop(f.ino)
	if !last || f.hadName && !mayBeUnlinked {
		return nil
	}
	var named bool
	err := f.store.Do(ctx, node.Reading, func(o inode.Op) error {
		in, err := o.LoadShared(f.ino, sharing.MinorRead)
		named = err == nil && in.Nlink > 0
		return err
	})
	if errors.Is(err, syscall.ESTALE) {
		return nil
	}
	if err != nil || named {
		return err
	}
	return orphan.Finish(ctx, f.store, f.ino)
}

// loadToChange returns a file that is wholly online, with every lock that changing it takes.
func loadToChange(o inode.Op, ino format.Ino, want format.Permissions) (*inode.Inode, error) {
	in, err := o.LoadFile(ino, lock.Write)
	if err == nil {
		err = perm.CheckMode(o, in, inode.MayWrite)
	}
	if err == nil {
		err = o.Permit(in, want)
	}
	if err != nil {
		return nil, err
	}
	if o.Kind() != node.WritingBack {
		return in, filedata.PrepareChange(o, in)
	}
	// Dirty pages were held to the staging reserve when they were read, and to refuse them now would lose them.
	if err := filedata.RequireOnline(o, in); err != nil {
		return in, err
	}
	_, err = o.Seq()
	return in, err
}
