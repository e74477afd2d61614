// Package format is the layout of a Scout volume. It encodes and decodes, and does no
// I/O. docs/format.md describes the same bytes.
//
// A volume has three layers of metadata:
//   - The header is the fixed blocks at the start of a device: the superblock,
//     and each leader's claim, commit blocks and heartbeat. See [Super],
//     [Claim] and [Commit].
//   - The leader's tree lists the segments, the members and who owns which
//     space. A commit block points to its root. See [TreeKey].
//   - The items in the segments are the file system and the archive's records.
//     See [Key].
//
// Keys are big-endian, so that they sort as bytes. A value is a row of varints and
// length-prefixed strings. A reader takes fields past the end as zero and ignores
// bytes that it does not know, so a value can gain fields without a new format
// version. Anything that an older build would misread needs one of the [Features].
//
// No input makes a Parse function panic. Bytes that make no sense give an error that
// wraps [ErrMalformed].
//
// It is large because it has every stored layout in one place, a file for each, and they share one private codec.
package format
