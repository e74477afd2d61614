// Package spool sorts any number of records in bounded memory.
//
// Past a limit, what it holds is sorted and written as a run to a temporary
// file, and the runs are merged as they are read. Adding never fails: a failure
// of the file is kept, and ends the reading.
package spool

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
)

// A Format says how records are ordered and stored.
type Format[T any] struct {
	Compare func(a, b T) int
	// Size is about how many bytes a record takes in memory.
	Size   func(T) int
	Append func([]byte, T) []byte
	// Read is the inverse of Append. It returns io.EOF only between records.
	Read func(*bufio.Reader) (T, error)
}

// A Spool is records that wait to be read in order. Only Add may be called concurrently.
type Spool[T any] struct {
	format Format[T]
	memory int

	mu       sync.Mutex
	buffered []T
	size     int // of buffered
	file     *os.File
	ends     []int64 // of the runs in file
	err      error
}

// New returns a spool that holds about so many bytes of records in memory.
func New[T any](f Format[T], memory int) *Spool[T] { return &Spool[T]{format: f, memory: memory} }

// Add adds a record.
func (s *Spool[T]) Add(record T) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.buffered = append(s.buffered, record)
	s.size += s.format.Size(record)
	if s.size >= s.memory {
		s.spill()
	}
}

// Empty reports whether nothing has been added.
func (s *Spool[T]) Empty() bool { return len(s.buffered) == 0 && !s.spilled() }

func (s *Spool[T]) spilled() bool { return s.file != nil || s.err != nil }

func (s *Spool[T]) spill() {
	if !s.spilled() {
		s.file, s.err = TempFile()
	}
	if s.err == nil && len(s.buffered) > 0 {
		s.err = s.writeRun()
	}
	clear(s.buffered)
	s.buffered, s.size = s.buffered[:0], 0
}

func (s *Spool[T]) writeRun() error {
	slices.SortFunc(s.buffered, s.format.Compare)
	var run []byte
	for _, record := range s.buffered {
		run = s.format.Append(run, record)
	}
	if _, err := s.file.Write(run); err != nil {
		return fileError(err)
	}
	end, err := s.file.Seek(0, io.SeekCurrent)
	s.ends = append(s.ends, end)
	return err
}

// Each passes the records in order. It may be repeated.
func (s *Spool[T]) Each(visit func(T)) error {
	if !s.spilled() {
		slices.SortFunc(s.buffered, s.format.Compare)
		for _, record := range s.buffered {
			visit(record)
		}
		return nil
	}
	s.spill()
	if s.err != nil {
		return s.err
	}
	if err := s.merge(visit); err != nil {
		return fmt.Errorf("read a temporary file back: %w", err)
	}
	return nil
}

// Close frees the temporary file.
func (s *Spool[T]) Close() {
	if s.file != nil {
		_ = s.file.Close() // nothing in it is wanted
	}
}

// TempFile returns a file with no name, so that nothing is left if the process is killed.
func TempFile() (*os.File, error) {
	f, err := os.CreateTemp("", "scout-")
	if err != nil {
		return nil, fileError(err)
	}
	if err := os.Remove(f.Name()); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func fileError(err error) error {
	return fmt.Errorf("keep a temporary file: %w; set TMPDIR to a folder with room", err)
}
