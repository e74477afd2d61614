package transfer

import (
	"sync"
	"syscall"
)

// A registry gives numbers to the partial files that a tree has open.
type registry[T any] struct {
	mu   sync.Mutex
	last uint64
	open map[uint64]T
}

func (r *registry[T]) add(value T) uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.last++
	if r.open == nil {
		r.open = map[uint64]T{}
	}
	r.open[r.last] = value
	return r.last
}

func (r *registry[T]) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.open)
}

func (r *registry[T]) get(id uint64) (T, error) { return r.find(id, false) }

func (r *registry[T]) take(id uint64) (T, error) { return r.find(id, true) }

func (r *registry[T]) find(id uint64, remove bool) (T, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	value, ok := r.open[id]
	if !ok {
		return value, syscall.EBADF
	}
	if remove {
		delete(r.open, id)
	}
	return value, nil
}
