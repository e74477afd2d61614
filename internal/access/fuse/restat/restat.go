// Package restat has a second process stat a file in a FUSE mount, for the daemon that serves it.
//
// No notification lowers the size that the kernel has for a file, or changes its
// mode or owner. Only the reply to a request does, and the kernel may discard any
// one reply. So the daemon has a request made, answers it, and is told whether the
// kernel then shows the answer.
//
// The daemon cannot make that request itself. Killed while it waits for its own
// reply, it would never exit, and so would never close the connection.
package restat

import "strconv"

// ProgramName is the name under which the daemon's own program must call Serve.
const ProgramName = "scoutd-restat"

// aliasPrefix starts a name that the helper looks up where it may not open a file by its handle.
const aliasPrefix = ".scout-inode-"

func alias(ino uint64) string { return aliasPrefix + strconv.FormatUint(ino, 10) }

// ParseAlias returns the inode that the helper means by a name, in any directory.
func ParseAlias(name string) (ino uint64, ok bool) {
	ino, err := strconv.ParseUint(name[min(len(name), len(aliasPrefix)):], 10, 64)
	return ino, err == nil && alias(ino) == name
}

// A Mount says where to find a file system.
type Mount struct {
	// Dir is tried first. Then any other place where the device is mounted.
	Dir          string
	Major, Minor uint32
}

// Attrs are what the kernel should come to show for an inode, whose number is also its node id.
type Attrs struct {
	Ino, Size      uint64
	Mode, UID, GID uint32
}

// An Outcome is what came of one stat.
type Outcome uint8

const (
	// Unreachable means that the inode could not be opened, as after a lazy unmount.
	Unreachable Outcome = iota
	// Discarded means that the kernel shows other attributes.
	Discarded
	// Applied means that the kernel shows the attributes.
	Applied
	// Blocked means that the way to the inode leads through a directory that stays locked. No stat is made.
	Blocked
)
