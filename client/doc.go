// Package client joins a Scout volume as a node, and uses it without a mount.
//
// A [Client] reads and writes the volume's device itself, so it needs the right
// to open that. Once a call has returned on one node, every later call on any
// node sees its effect. Changes are durable after [Client.Sync], or within about
// a second. While the volume has no leader, calls wait.
//
// # A program that joins is a full node
//
// It may become the leader, on whom all other nodes then wait, and with no
// [Etcd] it may run etcd for its host. If it stops answering for some seconds,
// as under a debugger or SIGSTOP, it counts as lost: a leader on the same host
// ends its process with SIGKILL, and one elsewhere runs the volume's fence
// command against it. As leader, it does the same to others. It should call
// [Client.Close] before it exits; otherwise the other nodes pause while they
// expel it.
//
// # Paths
//
// Paths are separated by slashes and start at the volume's root, with or without
// a leading slash. The root is "." or "/". Symlinks are followed where package os
// would follow them, but only within the volume: one with an absolute target, or
// a ".." above the root, gives [syscall.EXDEV].
//
// # Owners and permissions
//
// Whoever can open the device is trusted. Calls ignore modes, ACLs and the sticky
// bit, as root does. They are bound by quotas, by [Flags], and by the batch
// permissions of namespaces. New files belong to the effective user and group that
// the process had when it joined, and take its umask of that time; setgid
// directories and default ACLs apply as on a mount.
//
// # Errors
//
// Test errors with [errors.Is]. A call on a file returns an [*fs.PathError] or an
// [*os.LinkError] around the [syscall.Errno] that a mount would give, or around
// one of this package's errors. An inode that no longer exists gives
// [fs.ErrNotExist], and a closed Client or File [fs.ErrClosed].
//
// # Compatibility
//
// Names are never removed or changed. Structs may gain fields, so name the fields
// in literals. The text of an error may change.
package client
