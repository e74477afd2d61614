// Package transfer copies and compares trees in parallel.
//
// The engine runs in scoutctl, between two Trees. A Local makes system calls as
// the user. A Volume runs in scoutd, checks the user's permissions itself, and is
// reached through a Remote. So scoutd never opens a local path for a caller.
//
// A Tree names files by their paths from its root, and follows no symlink.
//
// A copy keeps no record outside its destination. A file gets its name only once
// it is whole, with its attributes, so one with the source's size and time is
// done. A large file is filled under a temporary name, with a note of its source
// and of the chunks that are finished. Hard links and the attributes of
// directories come last, and every run redoes what they lack. What must wait for
// a later phase goes to a spool, so memory does not grow with the tree.
package transfer
