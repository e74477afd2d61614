// Package object is the layout of the bytes inside an object, whatever repo
// holds it. docs/format-objects.md describes the same bytes.
//
// An object is frames of file data, then a table that says what they are. Each
// frame has a checksum, taken as the bytes left the device, that covers their
// inode, version and offset too. So any range can be verified by itself, and
// neither a repo nor a wrong record in the volume can pass off other bytes for it.
//
// An object of a metadata backup is instead compressed records, and then a [Link].
// Either kind ends in a footer that gives the length, checksum and kind of its [Tail].
//
// The package opens no repo and no device. A tail that cannot be parsed is
// [ErrMalformed], and file data that fails its checksum is [ErrBadFrame]. An error
// from a reader is returned as it is, so that it is not taken for damage.
package object
