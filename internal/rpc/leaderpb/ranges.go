package leaderpb

import (
	"math"
	"math/bits"

	"github.com/scout-archive/scout/blockdev"
)

// At returns one of the ranges, as an extent that counts bytes. It reports false if that is empty, or lies beyond the largest file.
func (r *Ranges) At(i uint32) (blockdev.Extent, bool) {
	const limit = math.MaxInt64
	overflow, skipped := bits.Mul64(r.GetStride(), uint64(i))
	start := r.GetStart() + skipped
	ok := overflow == 0 && max(skipped, r.GetStart(), start) <= limit && r.GetLength() > 0 && r.GetLength() <= limit-start
	return blockdev.Extent{Start: blockdev.BlockNo(start), Count: r.GetLength()}, ok
}
