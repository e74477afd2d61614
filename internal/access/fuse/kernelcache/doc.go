// Package kernelcache keeps the kernel's caches of a mount coherent with the other nodes.
//
// The kernel may cache attributes, names and pages for as long as the node holds the locks
// behind them. It never says what it has cached. So this package records what each reply may
// have put there, and invalidates that before the node gives a lock up. The records may name
// more than the kernel has, but never less.
//
// # Rules
//
// Giving up a lock never depends on a notification that a waiting request can block, because
// that request may be waiting for the very lock. A notification about attributes cannot be
// blocked. One about pages takes each page's lock, which a waiting read holds. One about a
// name takes its directory's lock, which any waiting request in that directory may hold.
//
// A reply is read under a lock, but is sent after the operation has ended, so a revocation
// can come between. Attributes and revocations therefore carry epochs. A reply that is older
// than the last revocation is sent with a timeout of zero, and pages that are older are read again.
//
// # Parts
//
// A [Cache] joins these parts. Each uses only those above it.
//
//	Notifier     sends notifications to the kernel
//	Inodes       the table of inodes that the kernel knows, with their names; bounds its size
//	Names        decides which names may be cached, follows renames, and invalidates names
//	TempIDs      second node ids, for directories that the kernel cannot move during a rename
//	Pages        the reads that fill pages, the writes that go past them, and dropping pages
//	Mappings     the files that a shared mapping may dirty, and the space to write them back
//	Corrector    makes the kernel's size, mode and owner right, which invalidation alone does not
//	Invalidator  handles the node's revocations; its method Revoke shows the order
//
// # Mutex
//
// The parts share one mutex, so that a reply checks its epoch and records what it gives the
// kernel in one step. A revocation then either finds the record, or has already raised the
// epoch. The mutex guards the parts' maps, and every inodeState and File. It is not held while
// waiting, or across a notification that can block. The mutexes of unappliedReplies, of a
// reservation and of the node's pool may be taken under it.
//
// # Failure
//
// Most notifications fail only if there is nothing left to invalidate, so their errors are
// ignored. If the kernel's size cannot be corrected in time, the request is answered anyway,
// and a warning is logged once. docs/semantics.md lists what remains, under "What the kernel forces".
package kernelcache
