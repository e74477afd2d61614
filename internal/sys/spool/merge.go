package spool

import (
	"bufio"
	"container/heap"
	"errors"
	"io"
)

// runBuffer is the memory for each run while they are merged.
const runBuffer = 8 << 10

// A run is the rest of some sorted records in the file.
type run[T any] struct {
	head T
	in   *bufio.Reader
}

func (s *Spool[T]) merge(visit func(T)) error {
	h := &runHeap[T]{compare: s.format.Compare}
	start := int64(0)
	for _, end := range s.ends {
		in := bufio.NewReaderSize(io.NewSectionReader(s.file, start, end-start), runBuffer)
		head, err := s.format.Read(in) // no run is empty
		if err != nil {
			return err
		}
		heap.Push(h, &run[T]{head, in})
		start = end
	}
	for h.Len() > 0 {
		first := h.runs[0]
		visit(first.head)
		var err error
		first.head, err = s.format.Read(first.in)
		switch {
		case errors.Is(err, io.EOF):
			heap.Pop(h)
		case err != nil:
			return err
		default:
			heap.Fix(h, 0)
		}
	}
	return nil
}

type runHeap[T any] struct {
	runs    []*run[T]
	compare func(a, b T) int
}

func (h *runHeap[T]) Len() int           { return len(h.runs) }
func (h *runHeap[T]) Less(i, j int) bool { return h.compare(h.runs[i].head, h.runs[j].head) < 0 }
func (h *runHeap[T]) Swap(i, j int)      { h.runs[i], h.runs[j] = h.runs[j], h.runs[i] }
func (h *runHeap[T]) Push(r any)         { h.runs = append(h.runs, r.(*run[T])) }

func (h *runHeap[T]) Pop() any {
	last := h.runs[len(h.runs)-1]
	h.runs = h.runs[:len(h.runs)-1]
	return last
}
