package posix

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// PartialXattr marks a file that a copy is still filling, and holds the copy's
// note of how far it has got. No rule applies to such a file.
const PartialXattr = "trusted.scout.partial"

// PartialPrefix starts the name of such a file.
const PartialPrefix = ".scout-cp-"

// A Proxy works for a user beside a mount. It makes the checks that the kernel
// would, and has the kernel drop what each change has outdated.
type Proxy struct {
	fs  *FS
	ctx context.Context
	who Caller
}

// Proxy returns a proxy that works until ctx ends.
func (fs *FS) Proxy(ctx context.Context, who Caller) *Proxy { return &Proxy{fs, ctx, who} }

// A Description is an inode with all that the user may see of it but its contents.
type Description struct {
	Attr
	Target string
	// Xattrs is sorted by name.
	Xattrs []format.Xattr
	// Note is the value of PartialXattr.
	Note []byte
	// First is the part in which an offline file begins.
	First format.Part
}

// Lookup finds a name in a directory that the user may search.
func (p *Proxy) Lookup(dir Ino, name string) (e Dirent, err error) {
	err = p.fs.do(p.ctx, node.Reading, func(o op) error {
		d, err := o.directory(dir, lock.Read)
		if err == nil && p.who.UID != 0 {
			err = p.fs.access(o.Tx, p.who, d.inode, MayExecute)
		}
		if err == nil {
			err = o.permit(d.inode, format.ReadMeta)
		}
		if err == nil {
			e, err = d.find(name)
		}
		return err
	})
	return e, err
}

// Describe describes an inode that the user has reached.
func (p *Proxy) Describe(ino Ino) (d Description, err error) {
	mapped := false
	describe := func(o op) error {
		in, err := o.load(ino, lock.Read)
		if err != nil {
			return err
		}
		d, mapped = Description{Attr: o.attr(in)}, o.Mapped(ino)
		if err := o.permitLook(in); err != nil {
			return err
		}
		return p.describe(o, in, &d)
	}
	if err = p.fs.do(p.ctx, node.Reading, describe); err == nil && mapped {
		p.fs.node.Outdate(ino) // which writes back what programs have stored in its pages
		err = p.fs.do(p.ctx, node.Reading, describe)
	}
	return d, err
}

func (p *Proxy) describe(o op, in *inode, d *Description) error {
	if in.Type() == format.Symlink {
		target, _, err := o.Get(in.ino.Key(format.TypeSymlink, 0, 0))
		d.Target = string(target)
		if err != nil {
			return err
		}
	}
	if in.OfflineBlocks > 0 {
		firsts, err := firstParts(o.Tx, in.source())
		if err != nil {
			return err
		}
		if len(firsts) > 0 {
			d.First = firsts[0]
		}
	}
	if in.Flags&format.FlagXattrs == 0 {
		return nil
	}
	return p.describeXattrs(o, in, d)
}

func (p *Proxy) describeXattrs(o op, in *inode, d *Description) error {
	unreadable := p.fs.access(o.Tx, p.who, in, MayRead)
	if unreadable != nil && !errors.Is(unreadable, syscall.EACCES) {
		return unreadable
	}
	size, first := 0, in.ino.Key(format.TypeXattr, 0, 0)
	err := o.Scan(first, first.EndOfType(), func(_ format.Key, value []byte) (bool, error) {
		x, err := format.ParseXattr(bytes.Clone(value))
		switch {
		case x.Name == PartialXattr && in.UID == p.who.UID:
			d.Note = x.Value
		case strings.HasPrefix(x.Name, "trusted.") && !p.who.capable(unix.CAP_SYS_ADMIN, in), strings.HasPrefix(x.Name, "user.") && unreadable != nil:
		default:
			d.Xattrs, size = append(d.Xattrs, x), size+len(x.Name)+len(x.Value)
		}
		if size > MaxMetaXattrs {
			return false, syscall.E2BIG
		}
		return true, err
	})
	slices.SortFunc(d.Xattrs, func(a, b format.Xattr) int { return strings.Compare(a.Name, b.Name) })
	return err
}

// SetMeta gives an inode exactly a mode and a Meta, all or none.
func (p *Proxy) SetMeta(ino Ino, mode uint32, m *Meta) error {
	if err := m.check(); err != nil {
		return err
	}
	defer p.fs.node.Outdate(ino)
	return p.fs.do(p.ctx, node.Adding, func(o op) error {
		in, err := o.load(ino, lock.Write)
		if err != nil {
			return err
		}
		if err := p.setMeta(o, in, mode, m); err != nil {
			return err
		}
		return o.changed(in, time.Now())
	})
}

func (p *Proxy) setMeta(o op, in *inode, mode uint32, m *Meta) error {
	had, err := o.xattrNames(in)
	if err == nil {
		err = o.permit(in, format.WriteMeta)
	}
	if err != nil {
		return err
	}
	return o.setMeta(p.who, in, mode, m, had)
}

// MakeBatch is that of the file system.
func (p *Proxy) MakeBatch(dir Ino, files []NewFile) []Made {
	return p.fs.MakeBatch(p.ctx, p.who, dir, files)
}

// Link gives one more name to an inode that the user owns.
func (p *Proxy) Link(ino Ino, to Place) error {
	err := p.fs.do(p.ctx, node.Reading, func(o op) error {
		in, err := o.inspect(ino)
		if err == nil && in.UID != p.who.UID && !p.who.capable(unix.CAP_FOWNER, in) {
			return syscall.EPERM
		}
		return err
	})
	if err != nil {
		return err
	}
	if err := p.fs.Access(p.ctx, p.who, to.Dir, MayWrite|MayExecute); err != nil {
		return err
	}
	defer p.fs.node.Outdate(ino)
	defer p.fs.node.Outdate(to.Dir)
	_, err = p.fs.Link(p.ctx, ino, to.Dir, to.Name)
	return err
}

// Rename moves a name within a directory, over any other.
func (p *Proxy) Rename(dir Ino, from, to string) error {
	return p.unname(dir, []string{from, to}, func() error {
		return p.fs.Rename(p.ctx, p.who, Place{dir, from}, Place{dir, to}, RenameReplace)
	})
}

// Unlink removes a name of anything but a directory.
func (p *Proxy) Unlink(at Place) error {
	return p.unname(at.Dir, []string{at.Name}, func() error { return p.fs.Unlink(p.ctx, p.who, at.Dir, at.Name) })
}

// unname runs a change that takes names from their inodes.
func (p *Proxy) unname(dir Ino, names []string, change func() error) error {
	if err := p.fs.Access(p.ctx, p.who, dir, MayWrite|MayExecute); err != nil {
		return err
	}
	for _, name := range names {
		if e, err := p.Lookup(dir, name); err == nil {
			defer p.fs.node.Outdate(e.Ino)
			defer p.fs.node.OutdateNames(e.Ino)
		}
	}
	defer p.fs.node.Outdate(dir)
	return change()
}
