// Package writeback gathers writes of file data into large device writes, and
// keeps several in flight behind the writer.
//
// It knows only device blocks. Callers' locks keep a block from being read and
// written at once. After one device write fails, every call fails.
package writeback

import (
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/scout-archive/scout/blockdev"
)

const (
	chunkBlocks = 256
	maxChunks   = 48
	maxInFlight = 6
)

// A Buffer holds blocks on their way to a device.
type Buffer struct {
	dev      blockdev.Device
	inFlight chan struct{}

	mu      sync.Mutex
	changed sync.Cond
	chunks  map[blockdev.BlockNo]*chunk
	filling []*chunk // oldest first
	spare   [][]byte
	written bool // since the last Drain
	err     error
}

// A chunk covers one aligned MiB of the device.
type chunk struct {
	first   blockdev.BlockNo
	data    []byte
	dirty   [chunkBlocks]bool
	copying int  // writers that are filling it outside the mutex
	sealed  bool // on its way to the device; takes no more writes
	done    bool // the device has answered
}

// New returns an empty buffer.
func New(dev blockdev.Device) *Buffer {
	b := &Buffer{dev: dev, inFlight: make(chan struct{}, maxInFlight), chunks: map[blockdev.BlockNo]*chunk{}}
	b.changed.L = &b.mu
	if err := b.mapChunks(); err != nil {
		b.err = fmt.Errorf("reserve memory for writes: %w", err)
	}
	return b
}

// Write queues whole blocks. It waits only if the buffer is full.
func (b *Buffer) Write(p []byte, at blockdev.BlockNo) error {
	for len(p) > 0 {
		skip := int(at % chunkBlocks)
		blocks := min(len(p)/blockdev.BlockSize, chunkBlocks-skip)
		c, err := b.enter(at - blockdev.BlockNo(skip))
		if err != nil {
			return err
		}
		copy(c.data[skip*blockdev.BlockSize:], p[:blocks*blockdev.BlockSize])
		b.leave(c, skip, skip+blocks)
		p, at = p[blocks*blockdev.BlockSize:], at+blockdev.BlockNo(blocks)
	}
	return nil
}

// enter returns the chunk that starts at a block, for the caller to copy into until leave. If that
// chunk is on its way to the device it waits, so that two writes of one block are never in flight together.
func (b *Buffer) enter(first blockdev.BlockNo) (*chunk, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.err == nil {
		c := b.chunks[first]
		if c == nil && len(b.chunks) < maxChunks {
			c = b.add(first)
		}
		if c != nil && !c.sealed {
			c.copying++
			return c, nil
		}
		b.changed.Wait()
	}
	return nil, b.err
}

func (b *Buffer) add(first blockdev.BlockNo) *chunk {
	last := len(b.spare) - 1
	c := &chunk{first: first, data: b.spare[last]}
	b.spare = b.spare[:last]
	if len(b.filling) >= maxChunks*2/3 {
		b.start(b.filling[0])
	}
	b.chunks[first], b.filling = c, append(b.filling, c)
	return c
}

// leave marks the blocks that the caller has copied into a chunk.
func (b *Buffer) leave(c *chunk, from, to int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for i := from; i < to; i++ {
		c.dirty[i] = true
	}
	b.written = true
	c.copying--
	if c.sealed {
		b.changed.Broadcast()
	} else if to == chunkBlocks {
		b.start(c) // a streaming writer has moved on
	}
}

func (b *Buffer) start(c *chunk) {
	b.seal(c)
	go b.send(c)
}

func (b *Buffer) seal(c *chunk) {
	c.sealed = true
	b.filling = slices.DeleteFunc(b.filling, func(o *chunk) bool { return o == c })
}

// send writes a sealed chunk once its last writer has left. The chunk stays
// in the buffer until the device has answered, so reads find its blocks meanwhile.
func (b *Buffer) send(c *chunk) {
	b.mu.Lock()
	for c.copying > 0 {
		b.changed.Wait()
	}
	b.mu.Unlock()

	b.inFlight <- struct{}{}
	err := eachRun(c.dirty[:], true, func(from, to int) error {
		return b.dev.WriteAt(c.data[from*blockdev.BlockSize:to*blockdev.BlockSize], c.first+blockdev.BlockNo(from))
	})
	<-b.inFlight

	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err == nil {
		b.err = err
	}
	delete(b.chunks, c.first)
	b.spare, c.done = append(b.spare, c.data), true
	b.changed.Broadcast()
}

func eachRun(flags []bool, value bool, fn func(from, to int) error) error {
	for from := 0; from < len(flags); from++ {
		to := from
		for to < len(flags) && flags[to] == value {
			to++
		}
		if to > from {
			if err := fn(from, to); err != nil {
				return err
			}
			from = to
		}
	}
	return nil
}

// Read fills p with whole blocks, from the buffer where it has them.
func (b *Buffer) Read(p []byte, at blockdev.BlockNo) error {
	buffered, err := b.readBuffered(p, at)
	if err != nil {
		return err
	}
	if buffered == nil {
		return b.dev.ReadAt(p, at)
	}
	return eachRun(buffered, false, func(from, to int) error {
		return b.dev.ReadAt(p[from*blockdev.BlockSize:to*blockdev.BlockSize], at+blockdev.BlockNo(from))
	})
}

// readBuffered says which blocks it has filled; nil for none.
func (b *Buffer) readBuffered(p []byte, at blockdev.BlockNo) (buffered []bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	end := at + blockdev.BlockNo(len(p)/blockdev.BlockSize)
	for first := at - at%chunkBlocks; first < end; first += chunkBlocks {
		c := b.chunks[first]
		for block := max(at, first); c != nil && block < min(end, first+chunkBlocks); block++ {
			if !c.dirty[block-first] {
				continue
			}
			if buffered == nil {
				buffered = make([]bool, end-at)
			}
			buffered[block-at] = true
			copy(p[(block-at)*blockdev.BlockSize:][:blockdev.BlockSize], c.data[(block-first)*blockdev.BlockSize:])
		}
	}
	return buffered, b.err
}

// Drain returns once every earlier Write has reached the device. It reports
// whether there has been any since the last Drain, which the caller must flush.
func (b *Buffer) Drain() (written bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	written, b.written = b.written, false
	return written, b.wait()
}

// Wait is Drain for a caller that will not flush: the next Drain still reports the writes.
func (b *Buffer) Wait() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.wait()
}

func (b *Buffer) wait() error {
	waitFor := slices.Collect(maps.Values(b.chunks))
	for len(b.filling) > 1 {
		b.start(b.filling[0])
	}
	if len(b.filling) == 1 {
		// The caller sends the last itself, which for a small commit saves waking a thread.
		last := b.filling[0]
		b.seal(last)
		b.mu.Unlock()
		b.send(last)
		b.mu.Lock()
	}
	for _, c := range waitFor {
		for !c.done {
			b.changed.Wait()
		}
	}
	return b.err
}
