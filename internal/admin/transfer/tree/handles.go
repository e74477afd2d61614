package tree

import (
	"iter"
	"maps"
	"sync"
	"syscall"
)

// A Handles gives numbers to the partial files that a tree has open.
type Handles[T any] struct {
	mu   sync.Mutex
	last uint64
	open map[uint64]T
}

func (r *Handles[T]) Add(value T) uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.last++
	if r.open == nil {
		r.open = map[uint64]T{}
	}
	r.open[r.last] = value
	return r.last
}

func (r *Handles[T]) Len() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.open)
}

func (r *Handles[T]) Get(id uint64) (T, error) { return r.find(id, false) }

func (r *Handles[T]) Remove(id uint64) (T, error) { return r.find(id, true) }

func (r *Handles[T]) find(id uint64, remove bool) (T, error) {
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

// All yields the open files. No other call may be running.
func (r *Handles[T]) All() iter.Seq[T] { return maps.Values(r.open) }
