package tree

import (
	"math/bits"
	"sync"

	"github.com/scout-archive/scout/blockdev"
)

// buffers has a pool for each power of two. They suit direct I/O.
var buffers [32]sync.Pool

// GetBuffer returns size bytes, up to MaxBuffer. They may hold anything, such as the data of another user.
func GetBuffer(size uint64) *[]byte {
	class := bits.Len64(max(size, 64<<10) - 1)
	buf, ok := buffers[class].Get().(*[]byte)
	if !ok {
		buf = new(blockdev.Buffer(1 << class / Block)[: 1<<class : 1<<class])
	}
	*buf = (*buf)[:size]
	return buf
}

// PutBuffer gives back what GetBuffer returned.
func PutBuffer(buf *[]byte) { buffers[bits.Len(uint(cap(*buf)-1))].Put(buf) }
