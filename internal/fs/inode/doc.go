// Package inode runs operations on inodes, and keeps true whatever must change with them.
//
// An operation is a function of an [Op], run by [Store.Do] or [Store.DoAs]. It locks what it
// reads, and its writes are applied together or not at all. It may run several times,
// so it has no other effect until it has taken its last lock.
//
// Every inode is written by [Op.Save]. In the same operation, that counts the inode toward
// its user, group and namespace, and updates the indexes that find uses. The methods that
// change a file's contents also raise its data version, and put contents that have a
// copy in the trash. All of them leave the history what they replace. No caller can forget those steps, which is why the few records of the
// archive that they write are here, and not under package catalog.
//
// No operation is applied that would change a retained or held file, or move a directory above one.
//
// An operation that cannot go on without an agent returns a [Need]. The Store then waits with
// no lock held, and runs the operation again.
package inode
