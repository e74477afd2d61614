package posix

import (
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// newWhiteout makes the inode by which overlayfs hides a lower name: a character
// device with number 0 and no permissions. It is the caller's, like any new inode.
func (d directory) newWhiteout(who Caller, ino Ino) (*inode, error) {
	in, err := d.newInode(who, ino, Spec{Mode: syscall.S_IFCHR})
	in.Nlink = 1
	return in, err
}

// putWhiteout gives a whiteout the name and position of an entry that has just been
// removed, so that a listing in progress shows the name once. The caller stores the directory.
func (d directory) putWhiteout(in *inode, vacated Dirent, now time.Time) error {
	d.add(Dirent{Name: vacated.Name, Pos: vacated.Pos, Ino: in.ino, Type: format.FileType(syscall.S_IFCHR)})
	return d.op.changed(in, now)
}
