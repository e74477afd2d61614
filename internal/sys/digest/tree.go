package digest

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"lukechampine.com/blake3/guts"
)

// A tree computes the BLAKE3 of contents whose size is known, from the library's subtrees. The
// ordinary hashers of BLAKE3 cannot save their state, and that of a tree is only its roots.
type tree struct {
	// chunks counts those that have been hashed. Each of its bits that is set stands for a whole
	// subtree of that many, whose chaining value is in roots. The largest comes first.
	chunks uint64
	roots  [][8]uint32
}

// add hashes whole chunks that are not the last of the contents.
func (t *tree) add(p []byte) {
	for len(p) > 0 {
		chunks := min(t.room(), 1<<(bits.Len(uint(len(p)/guts.ChunkSize))-1))
		t.push(p[:chunks*guts.ChunkSize])
		p = p[chunks*guts.ChunkSize:]
	}
}

// room returns the most chunks that the next subtree can have.
func (t *tree) room() int { return 1 << bits.TrailingZeros64(t.chunks|guts.MaxSIMD) }

// push adds a whole subtree, and joins it with each one before it that has the same size.
func (t *tree) push(p []byte) {
	root := guts.ChainingValue(guts.CompressSlice(p, &guts.IV, t.chunks, 0))
	chunks := uint64(len(p) / guts.ChunkSize)
	for size := chunks; t.chunks&size != 0; size <<= 1 {
		last := len(t.roots) - 1
		root = guts.ChainingValue(guts.ParentNode(t.roots[last], root, &guts.IV, 0))
		t.roots = t.roots[:last]
	}
	t.roots = append(t.roots, root)
	t.chunks += chunks
}

// finish hashes the end of the contents, which is empty only if they are, and returns the sum.
func (t *tree) finish(p []byte) (sum []byte) {
	for room := t.room() * guts.ChunkSize; len(p) > room; room = t.room() * guts.ChunkSize {
		t.push(p[:room])
		p = p[room:]
	}
	node := guts.CompressSlice(p, &guts.IV, t.chunks, 0)
	for _, left := range slices.Backward(t.roots) {
		node = guts.ParentNode(left, guts.ChainingValue(node), &guts.IV, 0)
	}
	node.Flags |= guts.FlagRoot
	return appendWords(make([]byte, 0, BLAKE3.Size()), guts.ChainingValue(node))
}

func appendWords(p []byte, words [8]uint32) []byte {
	for _, word := range words {
		p = binary.LittleEndian.AppendUint32(p, word)
	}
	return p
}

func (t *tree) marshal() (p []byte) {
	for _, root := range t.roots {
		p = appendWords(p, root)
	}
	return p
}

// unmarshalTree is the inverse of marshal, for a tree that has hashed so many bytes.
func unmarshalTree(p []byte, hashed uint64) (t tree, ok bool) {
	t.chunks = hashed / guts.ChunkSize
	t.roots = make([][8]uint32, bits.OnesCount64(t.chunks))
	n, err := binary.Decode(p, binary.LittleEndian, t.roots)
	return t, err == nil && n == len(p) && hashed%guts.ChunkSize == 0
}
