package transfer

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
)

// minChunk is the least that a worker takes of a large file, and so what a crash can cost it.
const minChunk = 32 << 20

// A largeCopy is a file that is copied in chunks.
type largeCopy struct {
	*copier
	file item
	tree.Partial
	chunk uint64
	// running counts the chunks that are running, and their starter.
	running atomic.Int64
	failure atomic.Pointer[failure]
}

func (c *copier) newLargeCopy(it item) *largeCopy {
	chunk := max(cmp.Or(c.o.chunk, minChunk), tree.WholeBlocks(it.a.Size/tree.MaxChunks+1))
	return &largeCopy{copier: c, file: it, chunk: chunk}
}

func (l *largeCopy) chunks() int { return int((l.file.a.Size + l.chunk - 1) / l.chunk) }

func (l *largeCopy) bounds(i int) (from, to uint64) {
	from = uint64(i) * l.chunk
	return from, min(from+l.chunk, l.file.a.Size)
}

// sourceHash covers the size of a chunk, since the marks of another size would mean other bytes.
func (l *largeCopy) sourceHash() [tree.SourceHashSize]byte {
	sum := blake3.Sum256(fmt.Append(nil, l.file.a.Stamp, l.chunk))
	return [tree.SourceHashSize]byte(sum[:])
}

// moveLarge returns once all of a file's chunks have been started.
func (c *copier) moveLarge(it item) {
	l := c.newLargeCopy(it)
	switch {
	case c.inOrder:
		l.copy(func(work func()) { work() })
	case c.o.Offline != nil:
		c.movers.start(func() { l.copy(c.movers.startOrRun) })
	default:
		l.copy(c.movers.start)
	}
}

func (l *largeCopy) begin() (err error) {
	if l.stopped() {
		return l.ctx.Err()
	}
	l.Partial, err = l.b.Begin(&l.file.b, l.sourceHash(), l.chunks())
	return err
}

// copy passes each chunk that is not yet finished to start. Whichever ends last closes the file.
func (l *largeCopy) copy(start func(func())) {
	if err := l.begin(); err != nil {
		l.finish(&failure{error: err})
		return
	}
	if l.InOrder {
		l.copyInOrder()
		return
	}
	l.running.Store(1)
	for i, done := range l.Done {
		from, to := l.bounds(i)
		if done != 0 {
			l.skip(to - from)
		} else if l.failure.Load() == nil {
			l.running.Add(1)
			if !l.lend(i) {
				start(func() { l.moveChunk(i) })
			}
		}
	}
	l.chunkEnded()
}

// skip counts bytes that an earlier run has copied.
func (l *largeCopy) skip(bytes uint64) {
	l.Counts.Resumed.Add(bytes)
	l.Counts.Passed.Add(bytes)
}

func (l *largeCopy) moveChunk(i int) {
	wrote, f := l.move(l.bounds(i))
	l.markChunk(i, wrote, f)
}

// markChunk ends a chunk, and notes it as finished unless it has failed.
func (l *largeCopy) markChunk(i int, wrote bool, f *failure) {
	if f == nil && wrote && len(l.Done) > 1 {
		f = inDestination(l.b.Mark(l.ID, i))
	}
	if f != nil {
		l.failure.CompareAndSwap(nil, f)
	}
	l.chunkEnded()
}

func (l *largeCopy) chunkEnded() {
	if l.running.Add(-1) == 0 {
		l.finish(l.end(l.failure.Load()))
	}
}

// move copies a stretch. Each read finds the source unchanged, or fails.
func (l *largeCopy) move(from, to uint64) (wrote bool, _ *failure) {
	window := deviceSizes.buffer
	if l.inOrder {
		window = repoSizes.buffer
	}
	buf := tree.GetBuffer(min(window, tree.WholeBlocks(to-from)))
	defer tree.PutBuffer(buf)
	for from < to {
		if f := cmp.Or(l.failure.Load(), inDestination(l.ctx.Err())); f != nil {
			return wrote, f
		}
		p, err := readSome(l.a, &l.file.a, from, to, *buf)
		if err != nil {
			return wrote, &failure{err, true}
		}
		if n := tree.LengthOf(p.Runs); n > 0 {
			if err := l.b.Write(l.ID, p.Runs, (*buf)[:n]); err != nil {
				return wrote, inDestination(err)
			}
			wrote = true
			l.Counts.Bytes.Add(n)
		}
		l.Counts.Passed.Add(p.Next - from)
		from = p.Next
	}
	return wrote, nil
}

// copyInOrder copies a file in order, and goes back to its last object if a repo asks for that.
func (l *largeCopy) copyInOrder() {
	l.skip(l.From)
	for tries := 1; ; tries++ {
		_, f := l.move(l.From, l.file.a.Size)
		if f = l.end(f); f == nil || f.inSource || !errors.Is(f.error, syscall.EAGAIN) || tries == tree.MaxTries {
			l.finish(f)
			return
		}
		if err := l.begin(); err != nil || !l.InOrder {
			l.finish(cmp.Or(inDestination(err), l.end(f)))
			return
		}
	}
}

// end closes the partial file, which gets its name unless there has been a failure.
func (l *largeCopy) end(f *failure) *failure {
	return cmp.Or(f, inDestination(l.b.End(l.ID, f == nil)))
}

// finish counts the file as copied, or reports its failure.
func (l *largeCopy) finish(f *failure) {
	defer l.Counts.Pending.Add(-1)
	if f == nil {
		l.Counts.Files.Add(1)
		return
	}
	l.report(&l.file, f)
}
