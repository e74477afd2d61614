// Package datapath is the one way that file data takes between a node's operations and the
// device. It owns the write-back buffer, the read-ahead and the memory tier, and keeps the
// three consistent with this node's writes. Its callers say which extent of which file they
// mean. They decide nothing about tiers, and it knows nothing of locks or allocation.
//
//	Op.Read       a user's read: the memory tier, then the read-ahead, then the device
//	Op.ReadExact  for a copy, and for blocks that no cache may keep; ReadMany for many files
//	Gather        many small extents, in few requests
//	Op.Preload    fills the memory tier on request
//	Op.Write      new contents, which take the file out of the memory tier
//	Op.Move       the same contents in other blocks, which the memory tier may keep
//
// Whatever comes from the device or the read-ahead is verified against the checksums of its extent, before
// a caller or the memory tier gets it. Another tier belongs beside the memory tier, in Read, Preload and Write.
//
// A read sees every earlier write of the node but an overwrite that has not been submitted, whether or not that has reached the
// device. A write is durable only after Drain and a flush, which a commit does before
// it gives the blocks to a file. The callers' locks keep a block from being read and
// written at once. After one write to the device has failed, no later write succeeds.
package datapath

import (
	"sync"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/datapath/readahead"
	"github.com/scout-archive/scout/internal/node/datapath/writeback"
	"github.com/scout-archive/scout/internal/node/memtier"
)

// MaxIO is the most bytes that one call moves for one file. They may touch one block more than that.
const MaxIO = 1 << 20

var scratch = sync.Pool{New: func() any {
	buf := blockdev.Buffer(MaxIO/blockdev.BlockSize + 1)
	return &buf
}}

// A Path is one node's way to file data. It is safe for concurrent use. Data is read
// and written through an Op; the fields are for the node to start, await and invalidate.
type Path struct {
	WriteBack *writeback.Buffer
	ReadAhead *readahead.Reader
	Memory    *memtier.Tier

	dev                 blockdev.Device
	separate, checksums bool
}

// Options describe the volume.
type Options struct {
	// Separate says that the metadata is on another device.
	Separate bool
	// Checksums has writes compute them. Reads verify those that there are in any case.
	Checksums bool
}

// New returns a path to dev.
func New(dev blockdev.Device, memory *memtier.Tier, o Options) *Path {
	buffer := writeback.New(dev)
	return &Path{WriteBack: buffer, ReadAhead: readahead.New(buffer), Memory: memory, dev: dev, separate: o.Separate, checksums: o.Checksums}
}

// Drain returns once every earlier write has reached the device, and will be durable
// after the next flush of the metadata device. So it flushes a separate data device
// itself, if anything has been written to that. It reports whether that next flush is needed.
func (p *Path) Drain() (unflushed bool, err error) {
	written, err := p.WriteBack.Drain()
	if err != nil || !written || !p.separate {
		return written, err
	}
	return false, p.dev.Flush()
}

// An Op is one operation's use of a Path.
type Op struct {
	path  *Path
	wrote bool
	// held is its overwrites, whose bytes are in buffers. spare is the rest of the last of those.
	held    []heldWrite
	buffers []*[]byte
	spare   []byte
}

// Begin returns an Op that has no writes to wait for.
func (p *Path) Begin() Op { return Op{path: p} }

// A readMode says whether a read may fetch more than it asks for.
type readMode uint8

const (
	// exact reads only the blocks that are asked for.
	exact readMode = iota
	// ahead is for a reader that may go on to the files that follow on the device.
	ahead
)

// readBlocks fills p with whole blocks, which its caller must verify.
func (o *Op) readBlocks(p []byte, at blockdev.BlockNo, mode readMode) error {
	if mode == ahead {
		return o.path.ReadAhead.Read(p, at)
	}
	return o.path.WriteBack.Read(p, at)
}

// writeBlocks queues whole blocks for the device. Every write of file data comes here.
func (o *Op) writeBlocks(p []byte, at blockdev.BlockNo) error {
	o.wrote = true
	// This comes after the write. A read ahead that ran between the two would otherwise keep the old bytes.
	defer o.path.ReadAhead.Invalidate()
	return o.path.WriteBack.Write(p, at)
}

// Abort drops the overwrites of an operation that no commit will include, and waits for its other writes. Their
// blocks go back to the pool and may soon be another node's, whose data a write
// that was still queued here would overwrite.
func (o *Op) Abort() {
	o.release()
	if o.wrote {
		_ = o.path.WriteBack.Wait() // a failure shows at the next use of the buffer
	}
}
