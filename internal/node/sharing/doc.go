// Package sharing lets several nodes change one inode at the same time: they add names
// to one directory, or write to one file.
//
// Each holds the inode's lock in concurrent mode, which is a [Holding]. No node can then
// have that lock in another mode, so the inode's mode, owner, flags and xattrs stay as they are,
// no name is removed, and nobody reads the times, the size, the entries or the data.
//
// A node changes only the names and bytes on which the leader has given it a sublock. It does not write
// the inode or its extents. It adds a [txn.Change] to its transaction instead, and the commit merges
// those into the inode as last committed, under a lock of their own. So every commit has the
// inode whole and exact, and nothing that reads the device needs to know of sharing.
//
// Whatever cannot be done in this way fails with [ErrUnshared], and runs again under the
// ordinary lock. A [Table] decides when sharing is worth a try. That only tunes performance.
package sharing
