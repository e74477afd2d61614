// Package btree is a copy-on-write B+tree on a shared device.
//
// A tree is named by the Ref of its root. One Writer changes it in memory, and
// Flush writes the changed nodes to places that the caller has chosen. Nothing
// is overwritten, so any host can go on reading an old root until the caller
// reuses the places that Flush reported as freed. After that the reader gets
// blockdev.ErrMismatch, never a wrong answer: a Ref pins the checksum of its
// node, and so of everything below it.
//
// A node is one block, stored twice. A reader that cannot use the first copy
// uses the second.
//
// The package neither allocates space nor flushes the device.
package btree

import (
	"encoding/binary"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
)

// The longest key and value, in bytes. Any three items fit in one node.
const (
	MaxKey   = 96
	MaxValue = 1200
)

// RefSize is the length of an encoded Ref.
const RefSize = 56

// Ref names one version of one node. The zero Ref is the empty tree.
type Ref struct {
	// At and Copy hold identical blocks, both sealed with the location At.
	At, Copy blockdev.BlockNo
	Version  uint64
	Sum      blockdev.Sum
}

// Place is the pair of blocks that holds a node.
type Place struct{ At, Copy blockdev.BlockNo }

// Append appends the RefSize bytes that encode r.
func (r Ref) Append(b []byte) []byte {
	b = binary.LittleEndian.AppendUint64(b, uint64(r.At))
	b = binary.LittleEndian.AppendUint64(b, uint64(r.Copy))
	b = binary.LittleEndian.AppendUint64(b, r.Version)
	return append(b, r.Sum[:]...)
}

// ParseRef decodes the Ref at the start of b.
func ParseRef(b []byte) (Ref, error) {
	if len(b) < RefSize {
		return Ref{}, fmt.Errorf("tree reference: %d bytes, want %d", len(b), RefSize)
	}
	return decodeRef(b), nil
}

func decodeRef(b []byte) Ref {
	return Ref{
		At:      blockdev.BlockNo(binary.LittleEndian.Uint64(b)),
		Copy:    blockdev.BlockNo(binary.LittleEndian.Uint64(b[8:])),
		Version: binary.LittleEndian.Uint64(b[16:]),
		Sum:     blockdev.Sum(b[24:]),
	}
}
