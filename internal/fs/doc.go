// Package fs is the POSIX file system of a volume. Every way in, be it a mount, scoutctl or
// package client, calls it through a [Session], which knows the caller and checks each call.
//
// Each call is atomic, and checks under its locks all that could have changed since its
// caller looked. Once it has returned on one node, every later call on any node sees its
// effect. It is durable after the node's Sync, or within about a second.
//
// Expected failures are a [syscall.Errno]; an inode that no longer exists gives ESTALE.
// Work with no bound, such as freeing a huge file, goes in steps. An orphan item marks
// the inode meanwhile, so that any node can finish the work if this one fails.
//
// The calls are written in terms of the packages below this one:
//
//	inode     runs operations, and stores inodes, names and xattrs
//	filedata  stores the contents of files
//	perm      the rules for modes, owners and ACLs, which package acl encodes
//	orphan    frees what has lost its last name
//	pathwalk  follows paths, through a Session
//	query     changes, find, du and quotas, from snapshots; it builds on changes and accounts
//	tiering   pins, waiting for a file to be staged, and loads into memory
//	settings  stores the configuration, and applies its namespaces
//	retention retains and holds files, and keeps the clock that ends that
//	recall    asks the agents to move data; heat tracks which files they should leave
//
// The node that leads also runs the volume's background jobs: it frees orphans, expires the
// records of deletions, tags new namespaces, merges the quota shares of members that have left,
// and begins and ends retention.
package fs
