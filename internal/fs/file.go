package fs

import (
	"context"
	"errors"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A File keeps an inode alive on all nodes, even with no name, until it is closed.
type File struct {
	files  *FS
	ino    format.Ino
	closed atomic.Bool
}

// Open opens an inode of any type. It does not wait for offline data.
func (s Session) Open(ctx context.Context, ino format.Ino) (f *File, a inode.Attr, err error) {
	err = s.do(ctx, node.Reading, func(o inode.Op) error {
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
	return newFile(s.files, &a), a, nil
}

func newFile(files *FS, a *inode.Attr) *File {
	if a.Type() == format.Regular {
		files.store.Heat.Opened(a.Ino, a.Size)
	}
	return &File{files: files, ino: a.Ino}
}

// Ino returns the file's inode number.
func (f *File) Ino() format.Ino { return f.ino }

// Close does not make writes durable. The last close of a file with no name frees
// it, or if ctx ends first, leaves that to the leader.
func (f *File) Close(ctx context.Context) error {
	if f.closed.Swap(true) {
		return os.ErrClosed
	}
	store := f.files.store
	store.Heat.Closed(f.ino)
	if !store.Node.OpenRefs.Drop(f.ino) {
		return nil
	}
	a, err := store.Attr(ctx, f.ino)
	if errors.Is(err, syscall.ESTALE) {
		return nil
	} else if err != nil || a.Nlink > 0 {
		return err
	}
	return f.files.finish(ctx, f.ino)
}

// loadToChange returns a file that is wholly online, with every lock that changing it takes.
func loadToChange(s Session, o inode.Op, ino format.Ino, want format.Rights) (*inode.Inode, error) {
	in, err := o.LoadFile(ino, lock.Write)
	if err == nil {
		err = checkMode(s, o, in, inode.MayWrite)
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
