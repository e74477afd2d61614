package inode

import (
	"context"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Attr is the attributes of an inode.
type Attr struct {
	Ino format.Ino
	// Mode has the type and permission bits of st_mode.
	Mode, UID, GID, Nlink, Rdev uint32
	Size                        uint64
	Atime, Mtime, Ctime, Btime  time.Time
	// Blocks counts the file's 4 KiB blocks, online or not.
	Blocks uint64
	// OnlineBytes is how much of the file is on the device, and OfflineBytes how
	// much is only in the archive. Holes are in neither.
	OnlineBytes, OfflineBytes uint64
	// BadBlocks counts the online blocks that are known to be damaged.
	BadBlocks uint64
	// DataVersion rises with each change to a regular file's contents.
	// ArchivedVersion is the newest that has a whole copy, or 0.
	DataVersion, ArchivedVersion format.DataVersion
	// OutsideVersion is the newest for whose copy an outside agent has vouched, or 0.
	OutsideVersion format.DataVersion
	// Base is set if the file was truncated, and still relies on the copies of that version.
	Base format.DataVersion
	// Protection is those flags of format.Protection that the inode has.
	Protection format.InodeFlags
	// Retention says whether the inode is retained or held.
	Retention format.Retention
	// Pinned files are not released.
	Pinned bool
	// HeldOutside says that only an outside agent can stage the offline bytes.
	HeldOutside bool

	// Epoch says how recent the attributes are, for callers that cache them.
	Epoch node.Epoch
	// Shared is set if other nodes may have changed the times, size, blocks and link count. Nothing may cache them.
	Shared bool
	// KeepName is set if the name that led here may be cached until a revocation.
	KeepName bool
}

// Type returns the type part of the mode.
func (a *Attr) Type() format.FileType { return format.FileType(a.Mode & syscall.S_IFMT) }

// State says where a regular file's contents are.
type State string

// The states of a regular file.
const (
	StateNew      State = "new"      // online, and never archived
	StateModified State = "modified" // online, and changed since its last copy
	StateArchived State = "archived" // online, with a copy
	StatePartial  State = "partial"  // partly offline
	StateOffline  State = "offline"  // only in the archive
)

// State returns the state of a regular file, and "" for other types.
func (a *Attr) State() State {
	switch {
	case a.Type() != format.Regular:
		return ""
	case a.OfflineBytes > 0 && a.OnlineBytes > 0:
		return StatePartial
	case a.OfflineBytes > 0:
		return StateOffline
	case a.ArchivedVersion == a.DataVersion:
		return StateArchived
	case a.ArchivedVersion != 0:
		return StateModified
	}
	return StateNew
}

// AttrOf returns the attributes that an inode's item holds.
func AttrOf(ino format.Ino, in *format.Inode) Attr {
	a := Attr{
		Ino: ino, Mode: in.Mode, UID: in.UID, GID: in.GID, Nlink: in.Nlink, Rdev: in.Rdev, Size: in.Size,
		Atime: in.Atime, Mtime: in.Mtime, Ctime: in.Ctime, Btime: in.Btime,
		Blocks:      in.OnlineBlocks + in.OfflineBlocks,
		BadBlocks:   in.BadBlocks,
		DataVersion: in.DataVersion, ArchivedVersion: in.ArchivedVersion, OutsideVersion: in.OutsideVersion, Base: in.Base(),
		Pinned: in.Flags&format.FlagPinned != 0, HeldOutside: in.HeldOutside(), Protection: in.Flags & format.Protection,
		Retention: in.Retention,
	}
	a.OnlineBytes, a.OfflineBytes = tierBytes(in)
	if in.Type() == format.Directory {
		a.Size = blockdev.BlockSize
	}
	return a
}

func tierBytes(in *format.Inode) (online, offline uint64) {
	online, offline = min(in.OnlineBlocks*blockdev.BlockSize, in.Size), min(in.OfflineBlocks*blockdev.BlockSize, in.Size)
	if sum := online + offline; sum > in.Size && in.OnlineBlocks > 0 && in.OfflineBlocks > 0 {
		// The last block is partly used. Take the excess from the larger share.
		if online > offline {
			online -= sum - in.Size
		} else {
			offline -= sum - in.Size
		}
	}
	return online, offline
}

// StateOf returns the State of the attributes that an inode's item holds.
func StateOf(in *format.Inode) State {
	a := Attr{Mode: in.Mode & syscall.S_IFMT, DataVersion: in.DataVersion, ArchivedVersion: in.ArchivedVersion}
	a.OnlineBytes, a.OfflineBytes = tierBytes(in)
	return a.State()
}

// Attr returns the attributes of a locked inode, with the operation's epoch.
func (o Op) Attr(in *Inode) Attr {
	a := AttrOf(in.Ino, &in.Inode)
	a.Epoch, a.Shared = o.Epoch(), in.Holding != nil
	return a
}

// AttrByName is Attr for an inode that was reached by a name.
func (o Op) AttrByName(in *Inode) Attr {
	keep := o.MayCacheNames(in.Ino)
	a := o.Attr(in)
	a.KeepName = keep
	return a
}

// Attr returns an inode's attributes for the volume's own work. A user's call goes through fs.Session.
func (s *Store) Attr(ctx context.Context, ino format.Ino) (a Attr, err error) {
	err = s.Do(ctx, node.Reading, func(o Op) error {
		in, err := o.Load(ino, lock.Read)
		if err == nil {
			a = o.Attr(in)
		}
		return err
	})
	return a, err
}
