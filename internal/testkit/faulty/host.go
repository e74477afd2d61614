package faulty

import (
	"fmt"
	"io/fs"
	"slices"

	"github.com/scout-archive/scout/blockdev"
)

// host is one attachment. Each operation is atomic under the disk's mutex.
type host struct {
	disk   *Disk
	closed bool
}

// begin counts an operation and decides whether it fails.
func (h *host) begin(verb string, p []byte, at blockdev.BlockNo) error {
	d := h.disk
	if h.closed {
		return fmt.Errorf("%s: %w", verb, fs.ErrClosed)
	}
	d.ops++
	switch {
	case d.failAt[d.ops], d.cutAt != 0 && d.ops >= d.cutAt:
		return fmt.Errorf("%s, operation %d: %w", verb, d.ops, ErrInjected)
	case len(p)%blockdev.BlockSize != 0:
		return fmt.Errorf("%s %d bytes: not a whole number of blocks", verb, len(p))
	case uint64(at) > d.size || uint64(len(p)/blockdev.BlockSize) > d.size-uint64(at):
		return fmt.Errorf("%s %d bytes at block %d: past the end of the device", verb, len(p), at)
	}
	return nil
}

func (h *host) ReadAt(p []byte, at blockdev.BlockNo) error {
	h.disk.mu.Lock()
	defer h.disk.mu.Unlock()
	if err := h.begin("read", p, at); err != nil {
		return err
	}
	for b := range slices.Chunk(p, blockdev.BlockSize) {
		copy(b, h.disk.visible(at)[:])
		at++
	}
	return nil
}

func (h *host) WriteAt(p []byte, at blockdev.BlockNo) error {
	h.disk.mu.Lock()
	defer h.disk.mu.Unlock()
	if err := h.begin("write", p, at); err != nil {
		return err
	}
	for b := range slices.Chunk(p, blockdev.BlockSize) {
		h.disk.pending[at] = append(h.disk.pending[at], write{h, (*block)(slices.Clone(b))})
		at++
	}
	return nil
}

func (h *host) Flush() error {
	h.disk.mu.Lock()
	defer h.disk.mu.Unlock()
	if err := h.begin("flush", nil, 0); err != nil {
		return err
	}
	for at := range h.disk.pending {
		h.persist(at)
	}
	return nil
}

// persist makes this host's last write to a block durable. Earlier writes by
// any host can then no longer come back.
func (h *host) persist(at blockdev.BlockNo) {
	d := h.disk
	writes := d.pending[at]
	for i, w := range slices.Backward(writes) {
		if w.host != h {
			continue
		}
		d.durable[at] = w.data
		d.pending[at] = writes[i+1:]
		if i+1 == len(writes) {
			delete(d.pending, at)
		}
		return
	}
}

func (h *host) Size() (uint64, error) {
	h.disk.mu.Lock()
	defer h.disk.mu.Unlock()
	if h.closed {
		return 0, fmt.Errorf("size: %w", fs.ErrClosed)
	}
	return h.disk.size, nil
}

func (h *host) Close() error {
	h.disk.mu.Lock()
	defer h.disk.mu.Unlock()
	h.closed = true
	return nil
}
