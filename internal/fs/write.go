package fs

import (
	"cmp"
	"context"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/volume/format"
)

// WriteOptions vary a write.
type WriteOptions struct {
	// Append writes at the end of the file, whatever the offset.
	Append bool
	// MeansAppend, if set, is asked whether Append was meant, if the offset is not the end of the file.
	MeansAppend func() bool
	// Writer tells apart sequences of writes, such as those of each open file. It only helps to foresee the next.
	Writer uint64
	// DropSetID is as in AttrChange.
	DropSetID bool
	// WriteBack marks pages that the kernel dirtied under an exclusive read.
	// They may be written while that lock is being lost, and never extend the file.
	WriteBack bool
	// OpenedProtected says that those pages were mapped through a descriptor that was
	// opened while the file was append-only. The kernel should have refused that mapping.
	OpenedProtected bool
	// Reservation, if set, is the one under which those pages were read.
	Reservation *filedata.Reservation
}

// Written says what a write did.
type Written struct {
	Offset uint64
	N      int
	// ModeChanged is set if the write cleared a setuid or setgid bit.
	ModeChanged bool
	// Size and Version are the file's afterwards, as of Epoch.
	Size    uint64
	Version format.DataVersion
	Epoch   node.Epoch
	// Shared is as in inode.Growth. Other nodes may then have made the file longer than Size.
	Shared bool
}

// Write writes up to MaxIO bytes, all or none. It waits for an offline file to be staged.
func (s Session) Write(ctx context.Context, ino format.Ino, p []byte, offset uint64, opts WriteOptions) (w Written, err error) {
	kind, want := node.Adding, format.WriteData|inode.OnlyAdding
	if opts.WriteBack {
		kind, want = node.WritingBack, 0 // to refuse it would lose what a program has written
	}
	err = s.store.DoAs(ctx, s.actor, kind, func(o inode.Op) error {
		if !opts.Append && !opts.WriteBack && len(p) > 0 {
			w, err = writeIfShared(o, ino, p[:min(len(p), inode.MaxIO)], offset, &opts)
			if err != nil || w.Shared {
				return err
			}
		}
		in, err := loadToChange(o, ino, want)
		if err != nil {
			return err
		}
		w = Written{Offset: offset, N: min(len(p), inode.MaxIO), Size: in.Size, Version: in.DataVersion, Epoch: o.Epoch()}
		if opts.Append || offset != in.Size && opts.MeansAppend != nil && opts.MeansAppend() {
			w.Offset = in.Size
		}
		if err := checkWriteAt(in, w.Offset, opts); err != nil {
			return err
		}
		data, mode := p[:w.N], in.Mode
		if opts.WriteBack {
			data = data[:min(uint64(w.N), in.Size-min(in.Size, offset))]
		}
		if len(data) == 0 {
			return nil
		}
		if w.Offset > format.MaxFileSize-uint64(len(data)) {
			return syscall.EFBIG
		}
		if opts.WriteBack {
			err = filedata.WriteBack(o, in, data, w.Offset, opts.Reservation)
		} else {
			err = filedata.Write(o, in, data, w.Offset)
		}
		if err != nil {
			return err
		}
		if !opts.WriteBack {
			if err := perm.DropPrivileges(o, s.actor.Caller, in, opts.DropSetID || s.actor.ChecksModes() && !s.actor.Capable(unix.CAP_FSETID, in)); err != nil {
				return err
			}
		}
		err = o.SaveNewContents(in, time.Now())
		w.ModeChanged, w.Size, w.Version = in.Mode != mode, in.Size, in.DataVersion
		return err
	})
	s.invalidate(ino)
	if err != nil {
		return Written{}, err
	}
	s.store.Node.Counters().BytesWritten.Add(uint64(w.N))
	return w, nil
}

func useOfWrite(p []byte) sharing.Use {
	if len(p) < filedata.MinSharedWrite {
		return sharing.MinorChange
	}
	return sharing.Change
}

// writeIfShared writes to a file if the node should share it. Otherwise it only takes the write lock.
func writeIfShared(o inode.Op, ino format.Ino, p []byte, offset uint64, opts *WriteOptions) (Written, error) {
	use := useOfWrite(p)
	held, err := o.LockOrShare(ino, use)
	if held == nil {
		return Written{}, err
	}
	in, err := o.LoadShared(ino, use)
	if err != nil {
		return Written{}, err
	}
	_, capable, err := o.Xattr(in, inode.CapabilityName)
	if err != nil {
		return Written{}, err
	}
	privileged := capable || in.Mode&inode.SetIDs != 0
	if privileged || !filedata.CanShare(o, in) || offset > format.MaxFileSize-uint64(len(p)) || opts.MeansAppend != nil && opts.MeansAppend() {
		return Written{}, sharing.ErrUnshared
	}
	if err := cmp.Or(perm.CheckMode(o, in, inode.MayWrite), o.Permit(in, format.WriteData)); err != nil {
		return Written{}, err
	}
	if err := filedata.WriteShared(o, in, p, offset, opts.Writer); err != nil {
		return Written{}, err
	}
	g := o.NoteSharedGrowth(in, offset+uint64(len(p)))
	return Written{Offset: offset, N: len(p), Size: g.Size, Version: g.Version, Epoch: o.Epoch(), Shared: true}, nil
}
