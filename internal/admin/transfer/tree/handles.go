package tree

import (
	"iter"
	"maps"
	"sync"
	"syscall"
)

// Handles gives numbers to the partial files that a tree has open. The zero Handles
// is empty, and it is safe for concurrent use.
type Handles[T any] struct {
	mu   sync.Mutex
	last uint64
	open map[uint64]T
}

// Add returns a number that has not been used before.
func (h *Handles[T]) Add(value T) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.last++
	if h.open == nil {
		h.open = map[uint64]T{}
	}
	h.open[h.last] = value
	return h.last
}

// Len returns how many files are open.
func (h *Handles[T]) Len() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.open)
}

// Get returns the file with a number, or EBADF.
func (h *Handles[T]) Get(id uint64) (T, error) { return h.find(id, false) }

// Remove is Get, and ends the use of the number. Of several callers only one gets the file.
func (h *Handles[T]) Remove(id uint64) (T, error) { return h.find(id, true) }

func (h *Handles[T]) find(id uint64, remove bool) (T, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	value, ok := h.open[id]
	if !ok {
		return value, syscall.EBADF
	}
	if remove {
		delete(h.open, id)
	}
	return value, nil
}

// All yields the open files. No other call may be running.
func (h *Handles[T]) All() iter.Seq[T] { return maps.Values(h.open) }
