// Package leader is the one node that changes a volume's tree, which records the
// segments, the members and the free space.
//
// The leader serves no metadata and no data. It hands out locks, space and numbers in
// batches, commits the segments that members have written, plans compactions, renews
// members' leases, and fences members that stop renewing them. Every request can be
// repeated to the next leader.
//
// # Who leads
//
// Every node runs a [Candidate]. etcd picks which of them tries to lead, but safety
// rests on the device alone, in the manner of Disk Paxos. A new leader writes a claim
// to a slot of its own and then reads all slots. A leader reads the claims again after
// each commit, before it acknowledges. So of two leaders at least one sees the
// other, and the older one stops. A claim also names the only space where its owner
// writes anything but its slot, and successors keep out of it until the owner is known to have
// stopped.
//
// [Takeover] and [CommitRepair] follow the same rules to make one commit while no node runs.
//
// # Failure
//
// A leader that is deposed, or whose device fails, stops. It never acknowledges what it
// has not made durable. One whose path to the device hangs resigns without waiting for
// its I/O, which the claims make harmless. Locks, open references and compaction jobs
// are kept in memory only. Members report the first two to the next leader, which plans
// its own jobs.
//
// # The parts of a term
//
// These belong to the commit goroutine. Other goroutines reach them by committer.submit:
//
//	committer    commit.go, request.go   batches changes and makes them durable
//	slot         slot.go, takeover.go    the claim and the commit blocks
//	allocator    space.go                free space, and the members' pools
//	treeSpace    treespace.go            where the tree's nodes go
//	commitLog    log.go, logspace.go     the items of small transactions
//	compactor    compaction.go           compaction jobs
//
// These are guarded by memberTable.mu. The commit goroutine takes that mutex, so its
// holder must never wait for a commit:
//
//	memberTable     members.go, session.go   the members and their connections
//	lockServer      locks.go                 locks and open references
//	                sublocks.go              names and bytes of the inodes that members share
//	fileLockServer  filelocks.go             flock and fcntl locks
//	relay           relay.go, waiters.go     requests from one member to another
//
// These use both groups:
//
//	leaseKeeper  leases.go, heartbeat.go   renews leases and finds silent members
//	fencer       fence.go                  expels them and hands on what they held
package leader
