package transfer

import (
	"sync"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/fs"
)

// batchSizes say how a phase cuts up its work.
type batchSizes struct {
	// small is the largest file that goes in a batch, and buffer is the most data in a call.
	small, buffer uint64
	files         int
}

var (
	// deviceSizes keep a buffer within the processor's cache.
	deviceSizes = batchSizes{small: 1 << 20, buffer: 1 << 20, files: tree.PageEntries}
	// repoSizes make for long reads of repos, two at a time.
	repoSizes = batchSizes{small: fs.MaxBatchData, buffer: 16 << 20, files: tree.MaxBatch}
)

// An item is a file of a, with the file of b that stands for it.
type item struct{ a, b tree.Entry }

// A batch is small files, from any directories, that are moved together.
type batch struct {
	items  []item
	bytes  uint64 // in whole blocks
	weight int
}

// A batcher gathers batches, and passes each on when it is full.
type batcher struct {
	batchSizes
	full func(batch)

	mu   sync.Mutex // guards open
	open batch
}

func (b *batcher) add(it item) {
	bytes, weight := tree.WholeBlocks(it.a.DataSize()), max(it.a.WireSize(), it.b.WireSize())
	b.mu.Lock()
	var ready batch
	if b.open.bytes+bytes > b.buffer || len(b.open.items) == b.files || b.open.weight >= tree.PageBytes {
		ready, b.open = b.open, batch{}
	}
	b.open = batch{append(b.open.items, it), b.open.bytes + bytes, b.open.weight + weight}
	b.mu.Unlock()
	if len(ready.items) > 0 {
		b.full(ready)
	}
}

// flush passes on what is left. Nothing is being added.
func (b *batcher) flush() {
	if len(b.open.items) > 0 {
		b.full(b.open)
	}
	b.open = batch{}
}

// readAll returns a piece for each item, with all of one side's file if that is regular.
func (j *job) readAll(s *Side, items []item, side func(*item) *tree.Entry, buf []byte) []tree.Piece {
	var wants []tree.Want
	for i := range items {
		if e := side(&items[i]); e.IsRegular() {
			wants = append(wants, e.Want(0, e.Size))
		}
	}
	read, err := s.Read(wants, buf)
	if !j.check(err) {
		return nil
	}
	pieces := make([]tree.Piece, len(items))
	for i := range items {
		if e := side(&items[i]); e.IsRegular() {
			pieces[i], read = read[0], read[1:]
			if pieces[i].Next != e.Size && pieces[i].Err == nil {
				pieces[i].Err = tree.ErrChanged
			}
		}
	}
	return pieces
}

func sideA(it *item) *tree.Entry { return &it.a }

func sideB(it *item) *tree.Entry { return &it.b }

// readSome reads as much of a stretch of a file as fits in buf.
func readSome(s *Side, e *tree.Entry, from, to uint64, buf []byte) (tree.Piece, error) {
	pieces, err := s.Read([]tree.Want{e.Want(from, to)}, buf)
	if err != nil {
		return tree.Piece{}, err
	}
	return pieces[0], pieces[0].Err
}

// A failure is an item's error, and the side that it is about.
type failure struct {
	error
	inSource bool
}

func inDestination(err error) *failure {
	if err == nil {
		return nil
	}
	return &failure{error: err}
}

func (j *job) report(it *item, f *failure) {
	if f.inSource {
		j.failed(j.a, it.a.Path, f.error)
	} else {
		j.failed(j.b, it.b.Path, f.error)
	}
}
