// Package signature recognises what a device already holds, so that mkfs does
// not destroy it by accident, and wipes it once that is what the user wants.
//
// It looks for magic numbers only, and so errs towards finding something: a
// damaged file system is still worth a warning.
package signature

import (
	"fmt"
	"io"

	"golang.org/x/sys/unix"
)

const blockSize = 4096

// Detect names the format found in the size bytes of r, or returns "". Every
// read is one aligned block into aligned memory, as direct I/O requires.
func Detect(r io.ReaderAt, size int64) (name string, err error) { return DetectFrom(r, 0, size) }

// DetectFrom is Detect, but passes over whatever lies before an offset.
func DetectFrom(r io.ReaderAt, from, size int64) (name string, err error) {
	page, err := unix.Mmap(-1, 0, blockSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return "", fmt.Errorf("allocate a read buffer: %w", err)
	}
	defer func() { _ = unix.Munmap(page) }() // fails only for a bad address

	d := device{r: r, from: from, size: size, page: page, blocks: map[int64]string{}}
	for _, f := range formats(size) {
		for _, offset := range f.offsets {
			found, err := d.holds(offset, f.magic)
			if err != nil {
				return "", err
			}
			if found {
				return f.name, nil
			}
		}
	}
	return "", nil
}

// device reads each block at most once.
type device struct {
	r          io.ReaderAt
	from, size int64
	page       []byte
	blocks     map[int64]string
}

// holds reports whether magic is at offset. No magic crosses a block boundary.
func (d *device) holds(offset int64, magic string) (bool, error) {
	if offset < d.from || offset > d.size-int64(len(magic)) {
		return false, nil
	}
	within := offset % blockSize
	block, err := d.block(offset - within)
	if err != nil {
		return false, err
	}
	return block[within:][:len(magic)] == magic, nil
}

func (d *device) block(start int64) (string, error) {
	if block, ok := d.blocks[start]; ok {
		return block, nil
	}
	// An image file may end inside its last block.
	n, err := d.r.ReadAt(d.page, start)
	if int64(n) < min(blockSize, d.size-start) {
		return "", fmt.Errorf("look for existing data at byte %d: %w", start, err)
	}
	d.blocks[start] = string(d.page[:n])
	return d.blocks[start], nil
}
