// Package leaderpb is the protocol between nodes and their leader, with the
// conversions between its messages and the types that the rest of Scout uses.
// Messages come only from holders of the cluster key.
package leaderpb

import "time"

// The lock spaces, in the order in which their keys must be taken.
const (
	// SpaceRename has one key, held by renames between directories.
	SpaceRename uint8 = iota
	// SpaceName is by inode. Readers may let their kernel cache the inode's
	// names; only operations that remove a name write it.
	SpaceName
	// SpaceVolume, SpaceObject and SpaceInode guard the items of the zones of the same names.
	SpaceVolume
	SpaceObject
	SpaceInode
	// SpaceIndex has one key, which all writers of the indexes share.
	SpaceIndex
	// SpaceMerge is by inode. A commit holds it while it stores an inode that several nodes share.
	SpaceMerge
)

const (
	// Lease is how long a member may write after it sent a ping that was answered.
	Lease = 3 * time.Second
	// PingInterval is how often a member renews its lease.
	PingInterval = 250 * time.Millisecond
)

// MaxLoggedBytes is the most bytes of items that a CommitRequest may have.
const MaxLoggedBytes = 16 << 10

// MetaReserve returns how many blocks of a metadata region are kept for
// deleting and compacting. Operations that add to the volume stop when less is
// free, and deletions when half of it is.
func MetaReserve(total uint64) uint64 {
	return min(max(total/8, min(total/2, 4096)), 1<<18)
}
