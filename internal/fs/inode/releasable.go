package inode

import "github.com/scout-archive/scout/internal/volume/format"

// releasable reports whether the agent may free the file's blocks with no new copy.
func (in *Inode) releasable() bool {
	return in.InRepos() && in.Flags&format.FlagPinned == 0
}

// AddReleasable puts a file last among those that can be released, or takes it out if
// it cannot be. The caller stores the inode.
func (o Op) AddReleasable(in *Inode) error {
	if err := o.removeReleasable(in); err != nil {
		return err
	}
	if in.Nlink == 0 || in.OnlineBlocks == 0 || !in.releasable() {
		return nil
	}
	seq, err := o.Seq()
	if err == nil {
		in.ReleasableSeq = seq
		o.Put(format.ReleasableKey(seq, in.Ino), nil)
	}
	return err
}

// removeReleasable takes a file out of those that can be released. The caller stores the inode.
func (o Op) removeReleasable(in *Inode) error {
	if in.ReleasableSeq == 0 {
		return nil
	}
	_, err := o.Seq()
	if err == nil {
		o.Delete(format.ReleasableKey(in.ReleasableSeq, in.Ino))
		in.ReleasableSeq = 0
	}
	return err
}

// MayBorrow reports whether staging a file may use the staging reserve.
func (o Op) MayBorrow(in *Inode) bool {
	return in.releasable() && StageReasonOf(o.Context()) != ToKeep
}

// PrepareToKeepOnline must come before whatever stops a file from being released. If the
// file's blocks may be a part of the staging reserve, other files must go first.
func (o Op) PrepareToKeepOnline(in *Inode) error {
	if !in.releasable() || in.OnlineBlocks == 0 {
		return nil
	}
	whole, err := o.StagingReserveWhole()
	if err != nil || whole {
		return err
	}
	return NeedRoom{Ino: in.Ino}
}
