package cluster

import (
	"context"
	"time"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lock/filelock"
)

// A LockWait is a node's request for a range lock, or a program's for a file lock, that is held up.
type LockWait struct {
	// Lock is "flock" or "fcntl", or what a range lock guards: "inode", "name",
	// "rename", "index", "merge", "volume" or "object".
	Lock string
	// Mode is "read", "write", or for writers that share, "concurrent".
	Mode string
	// Ino is 0 unless the lock is about a file.
	Ino     format.Ino
	Node    format.MemberID
	Holders []format.MemberID
	// PID and HolderPID are set for a file lock, each as its node's host knows it.
	PID, HolderPID uint32
	Waited         time.Duration
}

var (
	spaceNames = map[uint8]string{
		leaderpb.SpaceRename: "rename", leaderpb.SpaceName: "name", leaderpb.SpaceVolume: "volume",
		leaderpb.SpaceObject: "object", leaderpb.SpaceInode: "inode", leaderpb.SpaceIndex: "index", leaderpb.SpaceMerge: "merge",
	}
	modeNames = map[lock.Mode]string{lock.Read: "read", lock.Write: "write", lock.Concurrent: "concurrent"}
)

// LockWaits returns the 1,000 oldest waits of all nodes, and how many there are. It takes no lock.
func (v *View) LockWaits(ctx context.Context) (waits []LockWait, count int, err error) {
	all, err := v.node.Leader.LockWaits(ctx)
	for _, in := range all.GetWaits() {
		w := LockWait{Node: format.MemberID(in.GetMember()), HolderPID: in.GetHolderPid(), Waited: time.Duration(in.GetWaited())}
		for _, id := range in.GetHolders() {
			w.Holders = append(w.Holders, format.MemberID(id))
		}
		if in.GetRange() != nil {
			w.setRange(in.GetRange().Lock())
		} else {
			w.setFile(in.GetFile().Lock())
		}
		waits = append(waits, w)
	}
	return waits, int(all.GetCount()), err
}

func (w *LockWait) setRange(want lock.Request) {
	w.Lock, w.Mode = spaceNames[want.Key.Space], modeNames[want.Mode]
	if want.Key.Space == leaderpb.SpaceInode || want.Key.Space == leaderpb.SpaceName || want.Key.Space == leaderpb.SpaceMerge {
		w.Ino = format.Ino(want.Key.ID)
	}
}

func (w *LockWait) setFile(l filelock.Lock) {
	w.Lock, w.Mode, w.Ino, w.PID = "fcntl", modeNames[lock.Write], format.Ino(l.Ino), l.PID
	if l.Flock {
		w.Lock = "flock"
	}
	if l.Type == filelock.Shared {
		w.Mode = modeNames[lock.Read]
	}
}
