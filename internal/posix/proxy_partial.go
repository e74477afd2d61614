package posix

import (
	"bytes"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// MakePartial makes a private file that is all holes, in the place of any other, with a note.
func (p *Proxy) MakePartial(at Place, size uint64, note []byte) (Ino, error) {
	f := NewFile{Name: at.Name, Spec: Spec{Mode: 0o600}, Size: size, Replace: true}
	step := []birth{{NewFile: &f, Made: &Made{}, note: note}}
	if err := p.fs.conceive(p.ctx, &step[0]); err != nil {
		return 0, err
	}
	p.fs.deliver(p.ctx, p.who, at.Dir, step)
	p.fs.node.Outdate(at.Dir)
	return step[0].Ino, step[0].Err
}

// loadPartial locks a partial file of the user's, and returns it with its note.
func (p *Proxy) loadPartial(o op, ino Ino) (*inode, []byte, error) {
	in, err := o.loadFile(ino, lock.Write)
	if err != nil {
		return nil, nil, err
	}
	note, found, err := o.xattr(in, PartialXattr)
	if err == nil && (!found || in.UID != p.who.UID || in.Nlink == 0) {
		err = ErrPartialChanged
	}
	if err != nil {
		return nil, nil, err
	}
	return in, note, o.permit(in, format.WriteData)
}

// WritePartial writes within the size of a partial file.
func (p *Proxy) WritePartial(ino Ino, data []byte, offset uint64) error {
	defer p.fs.node.Outdate(ino)
	for ; len(data) > 0; data, offset = data[min(len(data), MaxIO):], offset+MaxIO {
		err := p.fs.do(p.ctx, node.Adding, func(o op) error {
			in, _, err := p.loadPartial(o, ino)
			if err != nil {
				return err
			}
			if offset > in.Size || uint64(len(data)) > in.Size-offset {
				return syscall.EINVAL
			}
			if err := o.prepareChange(in); err != nil {
				return err
			}
			if err := o.write(in, data[:min(len(data), MaxIO)], offset); err != nil {
				return err
			}
			return o.contentsChanged(in, time.Now())
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// SetNote sets one byte of a partial file's note. No commit has it without the writes that came before.
func (p *Proxy) SetNote(ino Ino, at int, value byte) error {
	return p.fs.do(p.ctx, node.Adding, func(o op) error {
		in, note, err := p.loadPartial(o, ino)
		if err != nil {
			return err
		}
		if at < 0 || at >= len(note) {
			return syscall.EINVAL
		}
		note = bytes.Clone(note)
		note[at] = value
		o.putXattr(in, PartialXattr, note)
		return nil
	})
}

// Publish gives a partial file its attributes and, in the place of any other, its
// name. It fails unless the file still has its temporary name.
func (p *Proxy) Publish(ino Ino, temp Place, name string, mode uint32, m *Meta) error {
	if err := m.check(); err != nil {
		return err
	}
	pos, err := p.fs.node.Number(false)
	if err != nil {
		return err
	}
	return p.unname(temp.Dir, []string{temp.Name, name}, func() error {
		var unfinished Ino
		err := p.fs.do(p.ctx, node.Adding, func(o op) error {
			src, dst, err := o.loadEnds(temp, Place{temp.Dir, name})
			if errors.Is(err, syscall.ENOENT) || err == nil && (src.inode.ino != ino || dst.entry.Ino == ino) {
				err = ErrPartialChanged
			}
			if err != nil {
				return err
			}
			if dst.inode == nil {
				dst.entry = Dirent{Name: name, Pos: pos}
			}
			if err := o.prepareRename(p.who, src, dst, RenameReplace); err != nil {
				return err
			}
			if err := p.setMeta(o, src.inode, mode, m); err != nil {
				return err
			}
			unfinished, err = o.move(src, dst, RenameReplace)
			return err
		})
		return p.fs.finishAfter(p.ctx, unfinished, err)
	})
}
