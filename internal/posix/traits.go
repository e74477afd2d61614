package posix

import (
	"syscall"

	"github.com/scout-archive/scout/internal/blockdev"
	"github.com/scout-archive/scout/internal/format"
)

// relist keeps an inode's traits and its summary in step with it. It also takes the
// index lock for any release or staging, so that the next search on any node sees that.
func (o op) relist(ino Ino, was, is *format.Inode) {
	before, after := was.Traits(), is.Traits()
	// An entry that has moved was written afresh.
	outdated := is.MetaSeq != 0 && is.MetaSeq == was.MetaSeq && is.Summary(ino) != was.Summary(ino)
	if before == after && !outdated && was.OfflineBlocks == is.OfflineBlocks {
		return
	}
	if _, err := o.Seq(); err != nil {
		*o.failure = err
		return
	}
	if k := format.IndexKey(format.ZoneMeta, is.MetaSeq, ino); outdated {
		o.Delete(k) // an index item may only be put where there is none
		o.Put(k, is.Summary(ino).Encode())
	}
	for k := range before.Beyond(&after, ino) {
		o.Delete(k)
	}
	for k := range after.Beyond(&before, ino) {
		o.Put(k, nil)
	}
}

// attrOf returns the attributes that an inode's item holds.
func attrOf(ino Ino, in *format.Inode) Attr {
	a := Attr{
		Ino: ino, Mode: in.Mode, UID: in.UID, GID: in.GID, Nlink: in.Nlink, Rdev: in.Rdev, Size: in.Size,
		Atime: in.Atime, Mtime: in.Mtime, Ctime: in.Ctime, Btime: in.Btime,
		Blocks:      in.OnlineBlocks + in.OfflineBlocks,
		DataVersion: in.DataVersion, ArchivedVersion: in.ArchivedVersion,
		Pinned: in.Flags&format.FlagPinned != 0,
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

func stateOf(in *format.Inode) State {
	a := Attr{Mode: in.Mode & syscall.S_IFMT, DataVersion: in.DataVersion, ArchivedVersion: in.ArchivedVersion}
	a.OnlineBytes, a.OfflineBytes = tierBytes(in)
	return a.State()
}
