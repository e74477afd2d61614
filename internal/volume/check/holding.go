package check

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"fmt"
	"unsafe"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/sys/spool"
	"github.com/scout-archive/scout/internal/volume/format"
)

// ownerKind says what holds some blocks. Of two owners, the lower kind gives way.
type ownerKind uint8

const (
	ownerFree ownerKind = iota
	ownerMember
	ownerVacated
	ownerTree
	ownerSegment
	ownerFile
)

// An ownedExtent is a run of blocks, with one owner that the metadata gives it.
type ownedExtent struct {
	blockdev.Extent
	kind ownerKind
	id   uint64 // of the member, segment or inode
	last uint64 // the A of a file extent's key
}

func (h ownedExtent) String() string {
	switch h.kind {
	case ownerFree:
		return "free space"
	case ownerMember:
		return fmt.Sprintf("the grant of member %d", h.id)
	case ownerVacated:
		return "a damaged segment"
	case ownerTree:
		return "tree space"
	case ownerSegment:
		return fmt.Sprintf("segment %d", h.id)
	}
	return fmt.Sprintf("inode %d", h.id)
}

func (h ownedExtent) key() format.Key { return format.Ino(h.id).Key(format.TypeExtent, h.last, 0) }

func (h ownedExtent) problem(e blockdev.Extent, fault string, args ...any) Problem {
	p := atBlock(e.Start, "a run of %s %s", plural(e.Count, "block"), fmt.Sprintf(fault, args...))
	if h.kind == ownerFile {
		p.Ino = format.Ino(h.id)
	}
	return p
}

// holdingMemory is how many bytes of each region's holdings are sorted in memory.
const holdingMemory = 20 << 20

// byStart puts holdings in order of their first block.
var byStart = spool.Format[ownedExtent]{
	Compare: func(a, b ownedExtent) int { return cmp.Compare(a.Start, b.Start) },
	Size:    func(h ownedExtent) int { return int(unsafe.Sizeof(h)) },
	Append:  appendHolding,
	Read:    readHolding,
}

func appendHolding(p []byte, h ownedExtent) []byte {
	for _, field := range [...]uint64{uint64(h.Start), h.Count, uint64(h.kind), h.id, h.last} {
		p = binary.AppendUvarint(p, field)
	}
	return p
}

func readHolding(in *bufio.Reader) (_ ownedExtent, err error) {
	var f [5]uint64
	for i := range f {
		f[i], err = binary.ReadUvarint(in)
		if err != nil {
			return ownedExtent{}, err
		}
	}
	return ownedExtent{blockdev.Extent{Start: blockdev.BlockNo(f[0]), Count: f[1]}, ownerKind(f[2]), f[3], f[4]}, nil
}
