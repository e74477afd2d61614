package posix

import (
	"context"
	"errors"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A File keeps an inode alive, on all nodes, until it is closed.
type File struct {
	fs  *FS
	ino Ino
}

// Open opens an inode of any type. It does not wait for offline data.
func (fs *FS) Open(ctx context.Context, ino Ino) (f *File, a Attr, err error) {
	err = fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.load(ino, lock.Read)
		if err != nil {
			return err
		}
		if in.Flags&format.FlagFreeing != 0 {
			return syscall.ESTALE
		}
		o.Pin(ino)
		a = o.attr(in)
		return o.permitLook(in)
	})
	if err != nil {
		return nil, a, err
	}
	return fs.newFile(&a), a, nil
}

func (fs *FS) newFile(a *Attr) *File {
	fs.heat.opened(a)
	return &File{fs: fs, ino: a.Ino}
}

// Ino returns the file's inode number.
func (f *File) Ino() Ino { return f.ino }

// Close must be called once. The last close of a file with no name frees it.
func (f *File) Close(ctx context.Context) error {
	f.fs.heat.closed(f.ino)
	if !f.fs.node.Unpin(f.ino) {
		return nil
	}
	a, err := f.fs.Stat(ctx, f.ino)
	if errors.Is(err, syscall.ESTALE) {
		return nil
	} else if err != nil || a.Nlink > 0 {
		return err
	}
	return f.fs.finish(ctx, f.ino)
}

func (in *inode) checkRegular() error {
	switch in.Type() {
	case format.Regular:
		return nil
	case format.Directory:
		return syscall.EISDIR
	}
	return syscall.EINVAL
}

func (o op) loadFile(ino Ino, m lock.Mode) (*inode, error) {
	in, err := o.load(ino, m)
	if err != nil {
		return nil, err
	}
	if in.Flags&format.FlagFreeing != 0 {
		return nil, syscall.ESTALE // its holes are not its contents
	}
	return in, in.checkRegular()
}

// loadToChange returns a file that is wholly online, with every lock that changing it takes.
func (o op) loadToChange(ino Ino, want format.Rights) (*inode, error) {
	in, err := o.loadFile(ino, lock.Write)
	if err == nil {
		err = o.permit(in, want)
	}
	if err != nil {
		return nil, err
	}
	if o.Kind() != node.WritingBack {
		return in, o.prepareChange(in)
	}
	// Dirty pages were held to the staging reserve when they were read, and to refuse them now would lose them.
	if err := o.requireOnline(in); err != nil {
		return in, err
	}
	_, err = o.Seq()
	return in, err
}

// prepareChange comes before a change that leaves a file with no copy of its contents.
func (o op) prepareChange(in *inode) error {
	if err := o.requireOnline(in); err != nil {
		return err
	}
	if err := o.prepareToKeep(in); err != nil {
		return err
	}
	_, err := o.Seq()
	return err
}

// requireOnline finishes what is pending on a file, and has all of it staged.
func (o op) requireOnline(in *inode) error {
	if err := o.finishPending(in); err != nil {
		return err
	}
	if in.OfflineBlocks > 0 {
		return offline{in.ino, 0, in.Size, ToKeep}
	}
	return nil
}
