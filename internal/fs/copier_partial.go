package fs

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// MakePartial makes a private file that is all holes, in the place of any other, with a note.
func (c Copier) MakePartial(ctx context.Context, at inode.Place, size uint64, note []byte) (format.Ino, error) {
	f := NewFile{Name: at.Name, Spec: Spec{Mode: 0o600}, Size: size, Replace: true}
	step := []pendingFile{{NewFile: &f, MakeResult: &MakeResult{}, note: note}}
	if err := validate(ctx, c.session, &step[0]); err != nil {
		return 0, err
	}
	createStep(ctx, c.session, at.Dir, step)
	c.session.invalidate(at.Dir)
	return step[0].Ino, step[0].Err
}

// loadPartial locks a partial file of the user's, and returns it with its note.
func (c Copier) loadPartial(o inode.Op, ino format.Ino) (*inode.Inode, []byte, error) {
	in, err := o.LoadFile(ino, lock.Write)
	if err != nil {
		return nil, nil, err
	}
	note, err := c.noteOf(o, in)
	return in, note, err
}

// noteOf fails unless an inode is a partial file that the user may fill.
func (c Copier) noteOf(o inode.Op, in *inode.Inode) ([]byte, error) {
	note, found, err := o.Xattr(in, inode.PartialXattr)
	if err == nil && (!found || in.UID != c.session.actor.UID || in.Nlink == 0) {
		err = copies.ErrPartialChanged
	}
	if err != nil {
		return nil, err
	}
	return note, o.Permit(in, format.WriteData)
}

// writerSpan is the stretch of a partial file that a copy is expected to write in order.
const writerSpan = 32 << 20

// WritePartial writes within the size of a partial file. Several nodes may do so at a time.
func (c Copier) WritePartial(ctx context.Context, ino format.Ino, data []byte, offset uint64) error {
	defer c.session.invalidate(ino)
	for piece := range slices.Chunk(data, inode.MaxIO) {
		err := c.session.store.DoAs(ctx, c.session.actor, node.Adding, func(o inode.Op) error { return c.writePiece(o, ino, piece, offset) })
		if err != nil {
			return err
		}
		offset += inode.MaxIO
	}
	return nil
}

func (c Copier) writePiece(o inode.Op, ino format.Ino, p []byte, offset uint64) error {
	in, err := o.LoadShared(ino, useOfWrite(p))
	if err != nil {
		return err
	}
	if _, err := c.noteOf(o, in); err != nil {
		return err
	}
	inside := in.Type() == format.Regular && offset <= in.Size && uint64(len(p)) <= in.Size-offset
	// A merge can lose a part of a block, and the note would still say that its chunk was done.
	wholeBlocks := offset%blockdev.BlockSize == 0 && len(p)%blockdev.BlockSize == 0
	switch {
	case in.Holding != nil && inside && wholeBlocks && filedata.CanShare(o, in):
		return filedata.WriteShared(o, in, p, offset, offset/writerSpan)
	case in.Holding != nil:
		return sharing.ErrUnshared
	case !inside:
		return syscall.EINVAL
	}
	if err := filedata.PrepareChange(o, in); err != nil {
		return err
	}
	if err := filedata.Write(o, in, p, offset); err != nil {
		return err
	}
	return o.SaveNewContents(in, time.Now())
}

// SetNote sets one byte of a partial file's note. No commit has it without the writes that came before.
func (c Copier) SetNote(ctx context.Context, ino format.Ino, at int, value byte) error {
	return c.session.store.DoAs(ctx, c.session.actor, node.Adding, func(o inode.Op) error {
		in, note, err := c.loadPartial(o, ino)
		if err != nil {
			return err
		}
		if at < 0 || at >= len(note) {
			return syscall.EINVAL
		}
		note = bytes.Clone(note)
		note[at] = value
		o.PutXattr(in, inode.PartialXattr, note)
		return nil
	})
}

// Publish gives a partial file its attributes and, in the place of any other, its
// name. It fails unless the file still has its temporary name.
func (c Copier) Publish(ctx context.Context, ino format.Ino, temp inode.Place, name string, mode uint32, m *Meta) error {
	if err := m.check(); err != nil {
		return err
	}
	pos, err := c.session.number(false)
	if err != nil {
		return err
	}
	var displaced, unfinished format.Ino
	err = c.session.store.DoAs(ctx, c.session.actor, node.Adding, func(o inode.Op) error {
		src, dst, err := loadEnds(o, temp, inode.Place{Dir: temp.Dir, Name: name})
		if errors.Is(err, syscall.ENOENT) || err == nil && (src.inode.Ino != ino || dst.entry.Ino == ino) {
			err = copies.ErrPartialChanged
		}
		if err == nil {
			err = checkRename(o, src, dst, RenameReplace)
		}
		if err != nil {
			return err
		}
		if dst.inode == nil {
			dst.entry = format.Dirent{Name: name, Pos: pos}
		}
		if err := prepareRename(o, c.session.actor.Caller, src, dst, RenameReplace); err != nil {
			return err
		}
		if err := c.setMeta(o, src.inode, mode, m); err != nil {
			return err
		}
		displaced = dst.entry.Ino
		unfinished, err = move(o, src, dst, RenameReplace)
		return err
	})
	err = c.session.files.finishAfter(ctx, unfinished, err)
	c.session.invalidate(temp.Dir)
	c.session.invalidateNames(ino, displaced)
	return err
}

// isPartial reports whether a name is that of a file which a copy has yet to finish.
func isPartial(o inode.Op, name string, in *inode.Inode) (bool, error) {
	if !strings.HasPrefix(name, PartialPrefix) {
		return false, nil
	}
	_, partial, err := o.Xattr(in, inode.PartialXattr)
	return partial, err
}

// permitUnlinkData says whether a file may lose its last name. A partial file may in any
// namespace, or each copy that was cut short would leave one there for good.
func permitUnlinkData(o inode.Op, name string, in *inode.Inode) error {
	partial, err := isPartial(o, name, in)
	if partial || err != nil {
		return err
	}
	return o.Permit(in, format.UnlinkData)
}
