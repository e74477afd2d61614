package posix

import (
	"context"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Purpose is the kind of use that a call is. It picks which permissions of a namespace apply.
type Purpose uint8

// The purposes. A context that names none is Maintenance.
const (
	// Maintenance is the volume's own work, such as archiving, which no permission binds.
	Maintenance Purpose = iota
	// Interactive is use through a mount.
	Interactive
	// Batch is use by a program that has joined the volume, or that scoutd runs.
	Batch
)

type purposeKey struct{}

// WithPurpose returns a context for calls of one purpose.
func WithPurpose(ctx context.Context, p Purpose) context.Context {
	return context.WithValue(ctx, purposeKey{}, p)
}

// PurposeOf returns the purpose that a context names, if any.
func PurposeOf(ctx context.Context) (p Purpose, named bool) {
	p, named = ctx.Value(purposeKey{}).(Purpose)
	return p, named
}

// permit returns EPERM if the inode's flags forbid using some of want, and
// EACCES unless its namespace gives the operation all of it.
func (o op) permit(in *inode, want format.Rights) error {
	if err := in.checkProtection(want); err != nil {
		return err
	}
	return o.permitInNamespace(in, want&^onlyAdding)
}

func (o op) permitInNamespace(in *inode, want format.Rights) error {
	if in.Namespace == 0 || want == 0 {
		return nil
	}
	l, err := o.limits()
	if err != nil || l.common&want == want {
		return err
	}
	ns := l.namespaces[in.Namespace]
	switch p, _ := PurposeOf(o.Context()); {
	case ns == nil:
	case p == Interactive && ns.Interactive&want != want, p == Batch && ns.Batch&want != want:
		return syscall.EACCES
	}
	return nil
}

// permitLook is permit for reading an inode's own metadata. A namespace's
// folder is always in view, so that the directory above it can be listed.
// Attributes must be taken first, or their epoch could be later than the limits.
func (o op) permitLook(in *inode) error {
	if in.Flags&format.FlagTop != 0 {
		return nil
	}
	return o.permit(in, format.ReadMeta)
}

// inspect locks an inode whose metadata is to be read.
func (o op) inspect(ino Ino) (*inode, error) {
	in, err := o.load(ino, lock.Read)
	if err != nil {
		return nil, err
	}
	return in, o.permitLook(in)
}

// rightsToChange returns what SetAttr needs. New times that come with a new size are part of that.
func rightsToChange(in *inode, c AttrChange) (want format.Rights) {
	if c.Mode != nil || c.UID != nil || c.GID != nil || c.Size == nil && (c.Atime != nil || c.Mtime != nil || c.DropSetID) {
		want = format.WriteMeta
	}
	switch {
	case c.Size == nil && c.Mode == nil && c.UID == nil && c.GID == nil && (c.Touch || c.Atime == nil && c.Mtime == nil):
		want |= onlyAdding // as an append would change the times and drop privileges too
	case c.Size == nil:
	case *c.Size < in.Size:
		want |= format.TruncateData
	default:
		want |= format.WriteData
	}
	return want
}

// Permitted returns EACCES if the file's namespace forbids the call to read, or
// to write, its contents. While no namespace forbids that to anyone, it takes no lock.
func (fs *FS) Permitted(ctx context.Context, ino Ino, want Permission) error {
	rights := dataRights(want)
	if l, err := fs.limits(ctx); err != nil || l.common&rights == rights {
		return err
	}
	return fs.permitInode(ctx, ino, rights)
}

func dataRights(want Permission) (rights format.Rights) {
	if want&MayRead != 0 {
		rights |= format.ReadData
	}
	if want&MayWrite != 0 {
		rights |= format.WriteData
	}
	return rights
}

func (fs *FS) permitInode(ctx context.Context, ino Ino, rights format.Rights) error {
	return fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.load(ino, lock.Read)
		if err != nil {
			return err
		}
		return o.permit(in, rights)
	})
}
