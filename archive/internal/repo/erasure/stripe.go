package erasure

import (
	"io"
	"sync"
	"unsafe"
)

// buffer holds one slot, aligned for direct I/O.
type buffer struct{ bytes []byte }

// buffers has a pool for each size of slot.
var buffers [maxStripe/alignment + 1]sync.Pool

func getBuffer(size int) *buffer {
	if b, ok := buffers[size/alignment].Get().(*buffer); ok {
		return b
	}
	raw := make([]byte, size+alignment)
	skip := int(-uintptr(unsafe.Pointer(&raw[0])) % alignment)
	return &buffer{bytes: raw[skip : skip+size : skip+size]}
}

// stripe is the memory for one stripe. A slot is taken when it is first used,
// so that a short read does not pay for N+E of them.
type stripe struct {
	extent
	slotSize int
	slots    []*buffer // by piece
}

func (p placement) newStripe() *stripe {
	return &stripe{slotSize: p.slot(), slots: make([]*buffer, p.pieces())}
}

func (s *stripe) slot(piece int) []byte {
	if s.slots[piece] == nil {
		s.slots[piece] = getBuffer(s.slotSize)
	}
	return s.slots[piece].bytes
}

func (s *stripe) payload(piece int) []byte { return s.slot(piece)[:s.cell] }

// abandonSlot leaves a slot to a system call that was given up, and may yet read or
// write it. If the slot went back to the pool, that call could overwrite another
// object's data after its checksum had been verified.
func (s *stripe) abandonSlot(piece int) { s.slots[piece] = nil }

func (s *stripe) free() {
	for piece, b := range s.slots {
		if b != nil {
			buffers[s.slotSize/alignment].Put(b)
			s.slots[piece] = nil
		}
	}
}

// fill reads the next stripe of an object into the data cells. Fewer bytes than
// a full stripe mean that src has ended.
func (s *stripe) fill(p placement, index int64, src io.Reader) error {
	total := 0
	for piece := range p.data {
		n, err := readUpTo(src, s.slot(piece)[:p.cell])
		if err != nil {
			return err
		}
		total += n
		if n < p.cell {
			break
		}
	}
	s.extent = p.extentOf(index, total)
	if total > 0 && int64(total) < p.span() {
		s.redistribute(p)
	}
	return nil
}

// readUpTo is io.ReadFull, except that an io.ErrUnexpectedEOF from src stays an
// error: it must not pass for the end of the object.
func readUpTo(src io.Reader, buf []byte) (int, error) {
	n := 0
	for n < len(buf) {
		got, err := src.Read(buf[n:])
		n += got
		if err == io.EOF { //nolint:errorlint // only a bare EOF is a clean end
			break
		}
		if err != nil {
			return n, err
		}
	}
	return n, nil
}

// redistribute spreads a short stripe, which was read in full cells, over all N.
func (s *stripe) redistribute(p placement) {
	old := *s
	defer old.free()
	s.slots = make([]*buffer, len(old.slots))
	at := 0
	for piece := range p.data {
		cell := s.payload(piece)
		for len(cell) > 0 && at < s.bytes {
			from := old.slot(at / p.cell)[at%p.cell : p.cell]
			n := copy(cell, from[:min(len(from), s.bytes-at)])
			cell, at = cell[n:], at+n
		}
		clear(cell)
	}
}

// shards gives the cells as the codec takes them: one that is absent is empty,
// with room to be rebuilt in if it is wanted.
func (s *stripe) shards(present, wanted []bool) [][]byte {
	shards := make([][]byte, len(s.slots))
	for piece := range shards {
		if present[piece] {
			shards[piece] = s.payload(piece)
		} else if wanted[piece] {
			shards[piece] = s.slot(piece)[:0]
		}
	}
	return shards
}
