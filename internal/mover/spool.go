package mover

import (
	"bufio"
	"cmp"
	"container/heap"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
)

// spoolMemory is how much a spool keeps before it writes a run.
const spoolMemory = 8 << 20

// A record is a path that waits for a later phase.
type record struct{ key, path string }

func (r record) compare(o record) int {
	return cmp.Or(strings.Compare(r.key, o.key), strings.Compare(r.path, o.path))
}

// A spool sorts any number of records, through a temporary file with no name.
type spool struct {
	// memory, if set, stands in for spoolMemory.
	memory int

	mu      sync.Mutex
	records []record
	size    int
	file    *os.File
	ends    []int64 // of the runs in file
	err     error
}

func (s *spool) add(key, path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.records, s.size = append(s.records, record{key, path}), s.size+len(key)+len(path)+64
	if s.size >= cmp.Or(s.memory, spoolMemory) {
		s.spill()
	}
}

func (s *spool) empty() bool { return len(s.records) == 0 && s.file == nil && s.err == nil }

func (s *spool) spill() {
	if s.file == nil && s.err == nil {
		if s.file, s.err = os.CreateTemp("", "scoutctl-"); s.err == nil {
			s.err = os.Remove(s.file.Name())
		}
	}
	slices.SortFunc(s.records, record.compare)
	var run []byte
	for _, r := range s.records {
		run = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(run, uint16(len(r.key))), uint16(len(r.path)))
		run = append(append(run, r.key...), r.path...)
	}
	if s.records, s.size = nil, 0; s.err == nil {
		_, s.err = s.file.Write(run)
		s.ends = append(s.ends, s.start(len(s.ends))+int64(len(run)))
	}
}

func (s *spool) start(run int) int64 {
	if run == 0 {
		return 0
	}
	return s.ends[run-1]
}

// each passes the records in order. Nothing is added meanwhile.
func (s *spool) each(visit func(record)) error {
	if s.file == nil && s.err == nil {
		slices.SortFunc(s.records, record.compare)
		for _, r := range s.records {
			visit(r)
		}
		return nil
	}
	if s.spill(); s.err == nil {
		s.err = s.merge(visit)
	}
	if s.err != nil {
		return fmt.Errorf("keep a list in a temporary file: %w; set TMPDIR to a folder with room", s.err)
	}
	return nil
}

func (s *spool) merge(visit func(record)) error {
	var runs runHeap
	for i, end := range s.ends {
		r := &run{in: bufio.NewReader(io.NewSectionReader(s.file, s.start(i), end-s.start(i)))}
		if err := r.next(); err == nil {
			heap.Push(&runs, r)
		} else if !errors.Is(err, io.EOF) {
			return err
		}
	}
	for len(runs) > 0 {
		visit(runs[0].record)
		switch err := runs[0].next(); {
		case errors.Is(err, io.EOF):
			heap.Pop(&runs)
		case err != nil:
			return err
		default:
			heap.Fix(&runs, 0)
		}
	}
	return nil
}

func (s *spool) close() {
	if s.file != nil {
		s.file.Close()
	}
}

type run struct {
	in *bufio.Reader
	record
}

func (r *run) next() error {
	var lengths [4]byte
	if _, err := io.ReadFull(r.in, lengths[:]); err != nil {
		return err
	}
	key := int(binary.BigEndian.Uint16(lengths[:]))
	buf := make([]byte, key+int(binary.BigEndian.Uint16(lengths[2:])))
	_, err := io.ReadFull(r.in, buf)
	r.record = record{string(buf[:key]), string(buf[key:])}
	return err
}

type runHeap []*run

func (h runHeap) Len() int           { return len(h) }
func (h runHeap) Less(i, j int) bool { return h[i].compare(h[j].record) < 0 }
func (h runHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *runHeap) Push(r any)        { *h = append(*h, r.(*run)) }

func (h *runHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
