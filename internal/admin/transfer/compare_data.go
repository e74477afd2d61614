package transfer

import (
	"bytes"
	"strconv"
	"sync/atomic"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (c *comparer) run(work func()) {
	if c.inOrder {
		work()
	} else {
		c.movers.start(work)
	}
}

func (c *comparer) compareData(it item) {
	size := it.a.DataSize()
	if size != it.b.DataSize() {
		c.failed(c.a, it.a.Path, tree.ErrChanged)
		return
	}
	c.Counts.Found.Add(size)
	if size > c.batches.small {
		c.compareLarge(it)
	} else if size > 0 {
		c.batches.add(it)
	}
}

func (c *comparer) differAt(it *item, offset uint64) {
	c.differ(it.a.Path, "data", "from byte "+strconv.FormatUint(offset, 10), "")
}

func (c *comparer) compareBatch(b batch) {
	c.run(func() {
		bufA, bufB := tree.GetBuffer(b.bytes), tree.GetBuffer(b.bytes)
		defer tree.PutBuffer(bufA)
		defer tree.PutBuffer(bufB)
		inA, inB := c.readAll(c.a, b.items, sideA, *bufA), c.readAll(c.b, b.items, sideB, *bufB)
		for i := range min(len(inA), len(inB)) {
			it := &b.items[i]
			c.Counts.Passed.Add(it.a.Size)
			if c.failed(c.a, it.a.Path, inA[i].Err) || c.failed(c.b, it.b.Path, inB[i].Err) {
				continue
			}
			c.Counts.Bytes.Add(tree.LengthOf(inA[i].Runs))
			if at := firstDifference(contentsOf(inA[i], *bufA), contentsOf(inB[i], *bufB), 0, it.a.Size); at < it.a.Size {
				c.differAt(it, at)
			}
		}
	})
}

// compareLarge compares chunks side by side, and reports the first byte that differs.
func (c *comparer) compareLarge(it item) {
	size := it.a.Size
	var left, first atomic.Uint64
	var broken atomic.Bool
	first.Store(size)
	chunk := max(minChunk, tree.WholeBlocks(size/tree.MaxChunks+1))
	left.Store((size + chunk - 1) / chunk)
	for from := uint64(0); from < size; from += chunk {
		c.run(func() {
			to := min(from+chunk, size)
			if from < first.Load() && !broken.Load() {
				at, f := c.compareStretch(&it, from, to, c.batches.buffer, &c.Counts.Bytes)
				for seen := first.Load(); f == nil && at < min(seen, to) && !first.CompareAndSwap(seen, at); {
					seen = first.Load()
				}
				if f != nil && !broken.Swap(true) {
					c.report(&it, f)
				}
			}
			c.Counts.Passed.Add(to - from)
			if left.Add(^uint64(0)) == 0 && first.Load() < size {
				c.differAt(&it, first.Load())
			}
		})
	}
}

// compareStretch returns the offset of the first difference, or to. It counts the bytes that it reads of a.
func (j *job) compareStretch(it *item, from, to, buffer uint64, read *atomic.Uint64) (uint64, *failure) {
	bufA, bufB := tree.GetBuffer(buffer), tree.GetBuffer(buffer)
	defer tree.PutBuffer(bufA)
	defer tree.PutBuffer(bufB)
	for from < to && !j.stopped() {
		a, err := readSome(j.a, &it.a, from, to, *bufA)
		if err != nil {
			return to, &failure{err, true}
		}
		read.Add(tree.LengthOf(a.Runs))
		for inA := contentsOf(a, *bufA); from < a.Next; {
			b, err := readSome(j.b, &it.b, from, a.Next, *bufB)
			if err != nil {
				return to, inDestination(err)
			}
			if from = firstDifference(inA, contentsOf(b, *bufB), from, b.Next); from < b.Next {
				return from, nil
			}
		}
	}
	return to, nil
}

// contents is a piece that is read from its start on.
type contents struct {
	runs []format.Run
	data []byte
}

func contentsOf(p tree.Piece, buf []byte) *contents { return &contents{p.Runs, buf[p.At:]} }

// at returns the bytes from an offset on, or nil in a hole, and where that ends.
func (c *contents) at(offset, limit uint64) (data []byte, end uint64) {
	for len(c.runs) > 0 && c.runs[0].End() <= offset {
		c.runs, c.data = c.runs[1:], c.data[c.runs[0].Length:]
	}
	if len(c.runs) == 0 {
		return nil, limit
	}
	r := c.runs[0]
	if offset < r.Offset {
		return nil, min(r.Offset, limit)
	}
	return c.data[offset-r.Offset : r.Length], min(r.End(), limit)
}

var zeros [tree.Block]byte

// firstDifference returns the offset of the first byte that differs, or to. A hole equals zeros.
func firstDifference(a, b *contents, from, to uint64) uint64 {
	for from < to {
		x, endA := a.at(from, to)
		y, endB := b.at(from, to)
		n := min(endA, endB) - from
		switch {
		case x == nil && y == nil:
			from += n
			continue
		case x == nil:
			x, n = zeros[:], min(n, tree.Block)
		case y == nil:
			y, n = zeros[:], min(n, tree.Block)
		}
		if !bytes.Equal(x[:n], y[:n]) {
			for i := uint64(0); ; i++ {
				if x[i] != y[i] {
					return from + i
				}
			}
		}
		from += n
	}
	return to
}
