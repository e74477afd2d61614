// Package fuse serves a node's volume to the kernel, through FUSE.
//
// A [Mount] owns the mount point and the connection. Each request is decoded by go-fuse, and
// becomes calls on an fs.Session that is made for the calling thread. This package keeps only
// what is open: file handles with their file locks, and directory listings.
//
// Once a call has returned on any node, a later call through the mount sees its effect, although
// the kernel answers many calls from its caches. So every reply that lets the kernel cache
// something goes through package kernelcache.
//
// # Packages below this one
//
//	fusedev      mounts and unmounts, and carries requests, replies and notifications
//	kernelcache  records what the kernel has cached, invalidates it, and corrects sizes
//	restat       the helper process by which a size is lowered, or a mode changed
//	proc         what /proc says about the thread that made a request
//	wait         bounded waits
//
// # Failure
//
// An expected error goes to the program as its errno. Any other is logged, and becomes EIO.
// Once the node has failed, every error is EIO, and [Mount.Stop] leaves the mount in place,
// dead, so that nobody writes to the folder beneath. A panic in a request ends the process.
package fuse
