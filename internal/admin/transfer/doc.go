// Package transfer is the engine of scoutctl cp and cmp. It copies and compares trees in parallel.
//
// It runs in scoutctl, between two sides that are each a [tree.Tree]. Package localtree
// makes system calls as the user. Package volumetree runs in scoutd, and is reached
// through package lane. So scoutd never opens a local path for a caller.
//
// A copy keeps no record outside its destination. A file gets its name only once
// it is whole, with its attributes, so one with the source's size and time is
// done. A large file is filled under a temporary name, with a note of its source
// and of the chunks that are finished. Hard links and the attributes of
// directories come last, and every run redoes what they lack. What must wait for
// a later phase goes to a spool, so memory does not grow with the tree.
//
// The workers of a shared job go through the same phases together, by way of package share. The
// first starts the walk, and each gives directories, pages of entries and chunks to those that have
// room. What a worker finds for a later phase it keeps itself, except that all the names of an inode
// go to one worker. If a worker is lost the others begin again, and the destination tells them what is done.
//
// A file that fails is reported and counted, and the job goes on. The job ends
// early if it is cancelled, if a spool fails, or if a whole side does, as when
// its scoutd has stopped or its mount has become read-only.
package transfer
