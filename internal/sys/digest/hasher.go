package digest

import (
	"context"
	"crypto/md5" //nolint:gosec // archives have manifests of MD5, and it is never the only sum
	"crypto/sha256"
	"errors"
	"hash"

	"lukechampine.com/blake3/guts"
)

var errOutOfOrder = errors.New("a file must be hashed in order, and in whole blocks")

// zeros stands for holes. Nothing writes to it.
var zeros [256 << 10]byte

// A Hasher computes the sums of contents whose size is known. They always include BLAKE3.
// It is not safe for concurrent use.
type Hasher struct {
	// hashed counts bytes from the start, and data those of them that were not in holes.
	size, hashed, data uint64
	tree               tree
	// blake3 is set once all has been hashed.
	blake3 []byte
	others [MD5 + 1]hash.Hash
}

// NewHasher returns a Hasher at the start of some contents.
func NewHasher(set Set, size uint64) *Hasher {
	h := &Hasher{size: size}
	if set.Has(SHA256) {
		h.others[SHA256] = sha256.New()
	}
	if set.Has(MD5) {
		h.others[MD5] = md5.New() //nolint:gosec // see the import
	}
	if size == 0 {
		h.blake3 = h.tree.finish(nil)
	}
	return h
}

// Add hashes zeros up to an offset, and then the data that is there, which may be none. Both must
// end on a KiB or at the end of the contents. After an error the Hasher is of no use.
func (h *Hasher) Add(ctx context.Context, offset uint64, data []byte) error {
	end := offset + uint64(len(data))
	if offset < h.hashed || offset > end || !h.canStopAt(offset) || !h.canStopAt(end) {
		return errOutOfOrder
	}
	for h.hashed < offset {
		if err := ctx.Err(); err != nil {
			return err
		}
		h.write(zeros[:min(uint64(len(zeros)), offset-h.hashed)])
	}
	if len(data) > 0 {
		h.data += uint64(len(data))
		h.write(data)
	}
	return nil
}

func (h *Hasher) canStopAt(offset uint64) bool {
	return offset == h.size || offset < h.size && offset%guts.ChunkSize == 0
}

func (h *Hasher) write(p []byte) {
	h.hashed += uint64(len(p))
	if h.hashed < h.size {
		h.tree.add(p)
	} else {
		h.blake3 = h.tree.finish(p)
	}
	for _, other := range h.others {
		if other != nil {
			_, _ = other.Write(p) // a hash cannot fail
		}
	}
}

// Data returns how much of what has been hashed was not in holes.
func (h *Hasher) Data() uint64 { return h.data }

// Sums returns nothing until all of the contents have been hashed.
func (h *Hasher) Sums() Sums {
	if h.blake3 == nil {
		return ""
	}
	p := append(append(make([]byte, 0, 96), byte(BLAKE3), byte(BLAKE3.Size())), h.blake3...)
	for a, other := range h.others {
		if other != nil {
			p = other.Sum(append(p, byte(a), byte(other.Size())))
		}
	}
	return Sums(p)
}
