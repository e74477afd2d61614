package check

import (
	"bufio"
	"cmp"
	"container/heap"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"slices"

	"github.com/scout-archive/scout/internal/blockdev"
)

const (
	// runLength is how many holdings are sorted in memory: 20 MiB.
	runLength = 1 << 19
	// runBuffer is the memory for each run while they are merged.
	runBuffer = 8 << 10
)

// A sorter puts holdings in order of their first block, spilling sorted runs to a temporary file.
type sorter struct {
	limit int
	held  []holding
	file  *os.File
	size  int64
	runs  runHeap
}

func (s *sorter) add(h holding) error {
	if s.held = append(s.held, h); len(s.held) < s.limit {
		return nil
	}
	return s.spill()
}

func (s *sorter) sort() {
	slices.SortFunc(s.held, func(a, b holding) int { return cmp.Compare(a.Start, b.Start) })
}

func (s *sorter) spill() (err error) {
	if s.file == nil {
		if s.file, err = tempFile(); err != nil {
			return err
		}
	}
	s.sort()
	var buf []byte
	for _, h := range s.held {
		for _, field := range [...]uint64{uint64(h.Start), h.Count, uint64(h.kind), h.id, h.last} {
			buf = binary.AppendUvarint(buf, field)
		}
	}
	if _, err := s.file.Write(buf); err != nil {
		return err
	}
	section := io.NewSectionReader(s.file, s.size, int64(len(buf)))
	s.runs = append(s.runs, &run{in: bufio.NewReaderSize(section, runBuffer)})
	s.size, s.held = s.size+int64(len(buf)), s.held[:0]
	return s.runs[len(s.runs)-1].advance()
}

// drain calls fn for each holding, in order.
func (s *sorter) drain(fn func(holding)) error {
	if s.file == nil {
		s.sort()
		for _, h := range s.held {
			fn(h)
		}
		return nil
	}
	if len(s.held) > 0 {
		if err := s.spill(); err != nil {
			return err
		}
	}
	for heap.Init(&s.runs); len(s.runs) > 0; {
		fn(s.runs[0].head)
		switch err := s.runs[0].advance(); {
		case errors.Is(err, io.EOF):
			heap.Pop(&s.runs)
		case err != nil:
			return err
		default:
			heap.Fix(&s.runs, 0)
		}
	}
	return nil
}

func (s *sorter) close() {
	if s.file != nil {
		_ = s.file.Close() // nothing in it is wanted
	}
}

type run struct {
	in   *bufio.Reader
	head holding
}

func (r *run) advance() (err error) {
	var f [5]uint64
	for i := range f {
		if f[i], err = binary.ReadUvarint(r.in); err != nil {
			return err
		}
	}
	r.head = holding{blockdev.Extent{Start: blockdev.BlockNo(f[0]), Count: f[1]}, ownerKind(f[2]), f[3], f[4]}
	return nil
}

type runHeap []*run

func (h runHeap) Len() int           { return len(h) }
func (h runHeap) Less(i, j int) bool { return h[i].head.Start < h[j].head.Start }
func (h runHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *runHeap) Push(r any)        { *h = append(*h, r.(*run)) }

func (h *runHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
