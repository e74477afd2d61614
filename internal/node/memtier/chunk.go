package memtier

import (
	"iter"
	"math/bits"
)

const (
	chunkPages = 16
	chunkSize  = chunkPages * PageSize
)

// A mask is some of the pages of a chunk.
type mask uint16

func (m mask) has(page int) bool { return m>>page&1 != 0 }

func (m mask) count() int { return bits.OnesCount16(uint16(m)) }

func (m mask) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		for ; m != 0 && yield(bits.TrailingZeros16(uint16(m))); m &= m - 1 {
		}
	}
}

// parts yields the index of each chunk that a range of bytes touches, and the pages that it touches there.
func parts(from, to uint64) iter.Seq2[uint64, mask] {
	return func(yield func(uint64, mask) bool) {
		for page, end := from/PageSize, (to+PageSize-1)/PageSize; page < end; {
			n := min(end-page, chunkPages-page%chunkPages)
			if !yield(page/chunkPages, mask((uint32(1)<<n-1)<<(page%chunkPages))) {
				return
			}
			page += n
		}
	}
}

// A file is what the tier has of one version of a file. It has at least one chunk.
type file struct {
	Key
	chunks map[uint64]*chunk
	pages  int
}

// A chunk is the pages held of an aligned stretch of a file. They leave together,
// but come one by one, so a small read never has to fetch more than it asked for.
type chunk struct {
	file       *file // nil once dropped
	index      uint64
	prev, next *chunk
	used       timestamp
	pages      [chunkPages]pageNo
	readers    int32
	mask       mask
	queue      queueNo
}

func (f *file) chunk(index uint64) *chunk {
	if f == nil {
		return nil
	}
	return f.chunks[index]
}

func (c *chunk) held() mask {
	if c == nil {
		return 0
	}
	return c.mask
}

type queueNo uint8

const (
	probation queueNo = iota // read twice from the device, and not yet from here
	hot                      // read from here
	loaded                   // asked for, and not read since
	queueCount
)

// A queue is a ring of chunks. The one after the head was used longest ago.
type queue struct {
	head  chunk
	pages int
}

func (q *queue) oldest() *chunk {
	if q.head.next == &q.head {
		return nil
	}
	return q.head.next
}

func (q *queue) push(c *chunk) {
	c.prev, c.next = q.head.prev, &q.head
	c.prev.next, c.next.prev = c, c
	q.pages += c.mask.count()
}

func (q *queue) remove(c *chunk) {
	c.prev.next, c.next.prev = c.next, c.prev
	q.pages -= c.mask.count()
}

// The methods below need the tier's mutex.

// file returns nil if nothing is held. It drops what is held of another version.
func (t *Tier) file(k Key) *file {
	f := t.files[k.Ino]
	if f != nil && f.Key != k {
		t.dropFile(f)
		return nil
	}
	return f
}

func (t *Tier) ensure(k Key, index uint64) *chunk {
	f := t.file(k)
	if f == nil {
		f = &file{Key: k, chunks: map[uint64]*chunk{}}
		t.files[k.Ino] = f
	}
	c := f.chunks[index]
	if c == nil {
		c = &chunk{file: f, index: index, queue: probation}
		f.chunks[index] = c
		t.queues[probation].push(c)
	}
	return c
}

func (t *Tier) attach(c *chunk, page int, at pageNo) {
	c.pages[page] = at
	c.mask |= 1 << page
	c.file.pages++
	t.queues[c.queue].pages++
}

func (t *Tier) requeue(c *chunk, to queueNo, used timestamp) {
	t.queues[c.queue].remove(c)
	c.queue, c.used = to, used
	t.queues[to].push(c)
}

// victim returns the chunk that is to go next, or nil if there is none.
func (t *Tier) victim() (next *chunk) {
	if q := &t.queues[probation]; q.pages > t.allowed/4 {
		return q.oldest()
	}
	for i := range t.queues {
		if c := t.queues[i].oldest(); c != nil && (next == nil || c.used < next.used) {
			next = c
		}
	}
	return next
}

func (t *Tier) dropFile(f *file) {
	for _, c := range f.chunks {
		t.drop(c)
	}
}

func (t *Tier) drop(c *chunk) {
	f := c.file
	t.queues[c.queue].remove(c)
	f.pages -= c.mask.count()
	delete(f.chunks, c.index)
	if len(f.chunks) == 0 {
		delete(t.files, f.Ino)
	}
	c.file = nil
	t.freeIfUnused(c)
}

// freeIfUnused frees the pages of a dropped chunk once nobody is copying from them.
func (t *Tier) freeIfUnused(c *chunk) {
	if c.file == nil && c.readers == 0 {
		for page := range c.mask.all() {
			t.arena.free(c.pages[page])
		}
	}
}
