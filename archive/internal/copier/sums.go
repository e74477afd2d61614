package copier

import (
	"context"
	"sync"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/sys/digest"
)

// A summer takes the sums of whole files from the bytes that go into one object. It gives each entry its
// file's sums if it is the last, and otherwise the state from which the next entry goes on, perhaps on another agent.
// It is given the pieces in the order of the entries, by one goroutine at a time.
type summer struct {
	ctx context.Context
	// entries has those that are not finished. The first is under way.
	entries []*entry
	// hasher is nil if that entry gets no sums.
	hasher *digest.Hasher
}

func newSummer(ctx context.Context, entries []*entry) *summer {
	return &summer{ctx: ctx, entries: entries, hasher: entries[0].resume()}
}

// resume returns the hasher for a file's first entry in an object, or nil.
func (e *entry) resume() *digest.Hasher {
	if e.algorithms == 0 {
		return nil
	}
	return e.state.Resume(e.algorithms, e.part.Start, e.File.Attr.Size)
}

// add hashes the next piece. Data is nil if that could not be read, and its file is then left out of the table.
func (s *summer) add(e *entry, offset uint64, data []byte) {
	for s.entries[0] != e {
		s.finishEntry()
	}
	if data == nil {
		s.hasher = nil
	}
	s.hash(offset, data)
}

func (s *summer) hash(offset uint64, data []byte) {
	if s.hasher != nil && (s.entries[0].failed() || s.hasher.Add(s.ctx, offset, data) != nil) {
		s.hasher = nil
	}
}

func (s *summer) finishEntry() {
	e := s.entries[0]
	s.hash(e.part.End, nil)
	e.part.Sums, e.part.SumState = "", ""
	if s.hasher != nil {
		e.part.Sums, e.part.SumState = s.hasher.Sums(), s.hasher.State()
	}
	s.entries = s.entries[1:]
	if len(s.entries) > 0 && s.entries[0].target != e.target {
		s.hasher = s.entries[0].resume()
	}
}

// finish follows the last piece. If the context has ended, some entries may lack their sums.
func (s *summer) finish() error {
	for len(s.entries) > 0 {
		s.finishEntry()
	}
	return s.ctx.Err()
}

// knownSums is the sums that a job's copies must have. Its lanes share it, so that the second of two
// copies that differ is refused before its object names it, where a recovery would find it.
type knownSums struct {
	mu   sync.Mutex
	sums digest.Sums
}

// add returns all that is known, or ErrSumDiffers.
func (k *knownSums) add(sums digest.Sums) (digest.Sums, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.sums.Conflicts(sums) {
		return "", copies.ErrSumDiffers
	}
	k.sums = k.sums.With(sums)
	return k.sums, nil
}
