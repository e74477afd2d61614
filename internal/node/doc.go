// Package node is one member of a volume: its session with the leader, its
// locks, its cache of items, its open transaction and its pool of space.
//
// # Operations
//
// Work is done in short operations ([Node.Do]). An operation takes locks as it goes,
// keeps its writes to itself, and at its end adds them all to the node's open
// transaction, or none. The node keeps the locks afterwards, until another node wants
// them. A commit takes the whole transaction and needs none of those locks, so giving
// one up never waits for another.
//
// # Parts
//
// A [Node] joins these parts, and runs the session that feeds them:
//
//	Link       the connection to whoever leads, and the requests that go over it
//	lease      how long the node may still write
//	roots      the newest commit that the node has heard of
//	items      the item cache, the open transaction and the quota shares
//	Committer  the commit loop; commit.run shows the order that makes a change durable
//	space      the requests that change what the node owns, and fill its pool
//	Numbers    inode numbers and ids
//	Locks      the cached locks
//	Revoker    giving locks up; its method revoke shows the order
//	OpenRefs   the inodes that are held open
//	FileLocks  programs' flock and fcntl locks
//
// What needs no I/O is in the packages below this one, as is the path of file data.
//
// # Mutexes
//
// Two mutexes are each shared by several parts. That of items covers everything that
// an operation adds to a commit, so that a commit has all of an operation or none.
// That of stream covers everything that the node reports to a new leader, along with
// the messages that change it. Neither is held across I/O, and they are never held together.
// The pool's mutex may be taken under that of items.
//
// # Failure
//
// While there is no leader, or the lease has run out, operations wait. Once the
// node has been expelled, or a write to its device has failed, they all fail, and
// what was not committed is lost as in a crash.
package node
