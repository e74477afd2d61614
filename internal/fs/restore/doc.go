// Package restore gives back a tree as it was at an earlier moment, and lists the earlier versions of a file.
//
// It reads the moment from package history, and makes the present match it with the ordinary calls
// of a session. So quotas, namespaces, flags and retention bind it as they would any program, and it is itself in the history.
// A file gets its contents by sharing the objects of their copies, so no data moves.
//
// In place, it changes only what differs. A file that still has its old contents keeps its inode, and is linked
// back if it was renamed. Whatever is in the way, or was not there at the moment, is first moved to a folder beside the tree.
// Once the tree is whole, all that the history could give back is deleted from there. The rest has no other copy, and stays.
//
// A restore that is interrupted can be run again, and takes the files that it has made for the old ones.
//
// A user gets back what was and is their own, from folders that they could and can list; see access.go.
package restore
