// Package erasure stores objects as Reed-Solomon stripes across folders.
// docs/format-objects.md gives the bytes.
//
// # Layout
//
// A component is one folder of the path template, named by pod, block and cap.
// The N+E components of one pod and cap are a group. A hash of an object's id
// picks its group, its scatter folder, and the block that gets piece 0. Each
// piece is one file: a checksummed cell for each stripe, then a trailer that
// describes the whole object.
//
// The components made from one template are a set. A new path starts a new set
// unless the marked folders moved there. Each mark lists every set, and every
// shape that each has had, so that List and Health still find old objects.
//
// # Parts
//
// A folderTable bounds and times the system calls to each component. A markStore
// reads the marks, keeps the topology that they describe, and decides who may write.
// A placer chooses the group of each new object. [Repo] puts those together to read
// and write objects, and an admin to add, replace or take over components.
//
// # Writing
//
// Pieces are written under temporary names, synced, and renamed; then their
// folders are synced. A component is written only through a directory handle
// in which its mark was found, so the empty mount point of an absent disk gets
// nothing. Reads need no mark: each checksum covers the archive id.
//
// # Failure
//
// A system call on a dead mount cannot be cancelled. So every one runs on a
// goroutine that the caller can abandon, and a component admits a fixed number
// of those. A stripe is read in two parallel rounds at most, and a write drops
// a piece at its first timeout, so a hang holds a call up for less than 15 seconds.
//
// A group that fails a write is passed over for a minute, if there is another.
// If there is none, objects are written without the pieces of the failed
// components, down to min_parity, and a Repair adds those later.
//
// A Put or a Read holds two stripes in memory, of about 6 MiB each at most.
package erasure
