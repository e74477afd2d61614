package writeback

import (
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/blockdev"
)

const chunkBytes = chunkBlocks * blockdev.BlockSize

// Bytes is the most memory that a Buffer holds. It is outside Go's heap.
const Bytes = maxChunks * chunkBytes

// mapChunks gives the buffer the memory for all its chunks, in huge pages where
// the kernel has them. A MiB of small pages is more pieces than many devices take
// in one request, which can halve their speed. Only what is touched takes memory.
func (b *Buffer) mapChunks() error {
	arena, err := unix.Mmap(-1, 0, Bytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return err
	}
	_ = unix.Madvise(arena, unix.MADV_HUGEPAGE) // only a hint
	// Whoever uses a chunk's memory takes b.mu afterwards, and so keeps b alive.
	runtime.AddCleanup(b, func(arena []byte) { _ = unix.Munmap(arena) }, arena)
	for end := len(arena); end > 0; end -= chunkBytes {
		b.spare = append(b.spare, arena[end-chunkBytes:end:end])
	}
	return nil
}
