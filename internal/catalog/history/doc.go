// Package history reads the volume as it was at an earlier moment, keeps snapshots, and expires the rest.
//
// Package inode writes the history: each operation leaves what it replaces, under the inode that it
// changes and its own sequence number. A moment is a sequence number too. So an inode was, at any moment,
// as its first item after that moment says, or as it is now if there is none. Reading a tree's past thus costs
// what the tree holds and has lately held, however large the volume is.
//
// An operation has one sequence number, and a later one on the same inode has a higher one on any node.
// So each moment is a state that the volume could have been in, and no rename is seen half done.
//
// All reading is from committed snapshots, and locks nothing. Once a barrier has passed a moment, every
// later commit gives the same answer for it, so a long walk may use many. Each checks that the moment has not expired meanwhile.
//
// A snapshot stores only its moment and its top. Expiry asks, of each item that is due, whether
// a snapshot needs it; see [Keeper]. The trash in turn keeps the contents that a remaining item names.
//
// Nothing here checks permissions.
package history
