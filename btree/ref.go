// Package btree is a copy-on-write B+tree on a device that several hosts share. Keys
// have up to 96 bytes, and values up to 1,200.
//
// A tree is named by the [Ref] of its root. One [Writer] changes it in memory, and
// [Writer.Flush] writes the changed nodes to locations that the caller has chosen. To
// commit a change, the caller flushes the device and then stores the new root
// somewhere durable. A crash before that leaves the old tree whole. The package itself
// neither allocates space nor flushes the device. A [Builder] makes a whole tree at once.
//
// Nothing is overwritten, so a [Reader] on any host can go on reading an old root
// until the caller reuses the locations that Flush reported as freed. After that the
// reader gets blockdev.ErrMismatch, never a wrong answer: a Ref includes the checksum
// of its node, and so of everything below it.
//
// A node is one block, stored twice. A reader that cannot use the first copy uses the
// second.
package btree

import (
	"encoding/binary"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
)

// The longest key and value, in bytes. Any three items fit in one node.
const (
	maxKeyLen   = 96
	maxValueLen = 1200
)

// refSize is the length of an encoded Ref.
const refSize = 56

// Ref names one version of one node, and the subtree below it. The zero Ref is the
// empty tree. Refs can be compared with ==.
type Ref struct {
	// At and Copy hold identical blocks, both sealed with the location At.
	At, Copy blockdev.BlockNo

	version uint64 // with which the blocks are sealed
	sum     blockdev.Sum
}

// Location is the pair of blocks that holds the two copies of a node.
type Location struct{ At, Copy blockdev.BlockNo }

// Append appends the 56 bytes that encode r.
func (r Ref) Append(b []byte) []byte {
	b = binary.LittleEndian.AppendUint64(b, uint64(r.At))
	b = binary.LittleEndian.AppendUint64(b, uint64(r.Copy))
	b = binary.LittleEndian.AppendUint64(b, r.version)
	return append(b, r.sum[:]...)
}

// ParseRef decodes the Ref at the start of b.
func ParseRef(b []byte) (Ref, error) {
	if len(b) < refSize {
		return Ref{}, fmt.Errorf("tree reference: %d bytes, want %d", len(b), refSize)
	}
	return decodeRef(b), nil
}

func decodeRef(b []byte) Ref {
	return Ref{
		At:      blockdev.BlockNo(binary.LittleEndian.Uint64(b)),
		Copy:    blockdev.BlockNo(binary.LittleEndian.Uint64(b[8:])),
		version: binary.LittleEndian.Uint64(b[16:]),
		sum:     blockdev.Sum(b[24:]),
	}
}
