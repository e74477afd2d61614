package inode

import (
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Retention is enforced twice. Op.Permit refuses a call before it has done anything, such as wait for a
// file to be staged. And whatever an operation has or has not asked, Op.Validate looks at the items that
// it is about to write, so that no way in can change a retained or held file by leaving out a check.
// Bytes can be overwritten before that, but only after raiseVersion, which refuses too.

// A RetainedError refuses a change that retention or a legal hold forbids.
type RetainedError struct{ format.Retention }

// Error says why, and until when.
func (e RetainedError) Error() string {
	until := e.Until.Time().Format("2006-01-02 15:04:05 MST")
	switch {
	case e.Retained && e.Held:
		return "the file is under a legal hold, and is retained until " + until
	case e.Held:
		return "the file is under a legal hold, until scoutctl unhold ends that"
	case e.Retained && time.Now().After(e.Until.Time()):
		return fmt.Sprintf("the file is retained until %s by the volume's clock, which is behind; see scoutctl status", until)
	case e.Retained:
		return "the file is retained until " + until
	}
	return "the directory has retained or held files below it; scoutctl find --retained or --held lists them"
}

// Unwrap gives the errno for such a change.
func (RetainedError) Unwrap() error { return syscall.EPERM }

// CheckNotFixed returns a RetainedError if retention or a hold keeps the inode's names as they are.
func (in *Inode) CheckNotFixed() error {
	if in.Stored.Retention.Fixed() {
		return RetainedError{in.Stored.Retention}
	}
	return nil
}

// CheckNotFrozen returns a RetainedError if the operation may not change a file's contents.
func CheckNotFrozen(o Op, in *Inode) error {
	if !in.Stored.Retention.Frozen() || isLastWriteBack(o, in.Ino) {
		return nil
	}
	return RetainedError{in.Stored.Retention}
}

// isLastWriteBack reports whether an operation saves what a mapping stored before its file was frozen; see Store.Freeze.
func isLastWriteBack(o Op, ino format.Ino) bool {
	return o.Kind() == node.WritingBack && o.Store.freezing.Has(ino)
}

// A retentionGuard holds the inodes that an operation has met and that are Fixed, as they were then.
type retentionGuard []Inode

func (g *retentionGuard) note(in *Inode) {
	if in.Stored.Retention.Fixed() && g.find(in.Ino) < 0 {
		*g = append(*g, Inode{Ino: in.Ino, Inode: in.Stored})
	}
}

func (g *retentionGuard) find(ino format.Ino) int {
	return slices.IndexFunc(*g, func(in Inode) bool { return in.Ino == ino })
}

// check refuses the operation if one of its writes would change what is fixed.
func (g *retentionGuard) check(o Op) error {
	if len(*g) == 0 {
		return nil
	}
	for _, w := range o.Writes() {
		if w.Key.Zone != format.ZoneInode {
			continue
		}
		if i := g.find(format.Ino(w.Key.ID)); i >= 0 && !permitsWrite(o, &(*g)[i], w) {
			return RetainedError{(*g)[i].Retention}
		}
	}
	return nil
}

// permitsWrite leaves a file's extents and copies free to change, which is how it is archived, released, staged and healed.
func permitsWrite(o Op, was *Inode, w txn.Write) bool {
	switch {
	case w.Key.Type == format.TypeBackref, w.Key.Type == format.TypeInode && w.Deleted:
		return false
	case !was.Retention.Frozen():
		return true
	case w.Key.Type == format.TypeInode:
		is, err := format.ParseInode(w.Value)
		return err == nil && looksTheSame(&was.Inode, &is) || isLastWriteBack(o, was.Ino)
	}
	return w.Key.Type != format.TypeXattr
}

// looksTheSame compares all that a user can set of a file.
func looksTheSame(a, b *format.Inode) bool {
	return a.Mode == b.Mode && a.UID == b.UID && a.GID == b.GID && a.Nlink == b.Nlink && a.Size == b.Size &&
		a.DataVersion == b.DataVersion && a.Flags&format.Protection == b.Flags&format.Protection &&
		a.Mtime.Equal(b.Mtime) && a.Atime.Equal(b.Atime) && a.Btime.Equal(b.Btime)
}
