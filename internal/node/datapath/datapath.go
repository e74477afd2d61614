// Package datapath is the way that file data takes between a node's operations and
// the device. It owns the write-back buffer, the read-ahead and the memory tier, and
// keeps the three consistent with this node's writes.
//
// A read sees every earlier write of the node, whether or not that has reached the
// device. A write is durable only after Drain and a flush, which a commit does before
// it gives the blocks to a file. The callers' locks keep a block from being read and
// written at once. After one write to the device has failed, no later write succeeds.
package datapath

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/datapath/readahead"
	"github.com/scout-archive/scout/internal/node/datapath/writeback"
	"github.com/scout-archive/scout/internal/node/memtier"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Path is one node's way to file data. It is safe for concurrent use. Data is read
// and written through an Op; the fields are for the node to start, await and invalidate.
type Path struct {
	WriteBack *writeback.Buffer
	ReadAhead *readahead.Reader
	Memory    *memtier.Tier

	dev      blockdev.Device
	separate bool
}

// New returns a path to dev. separate says that the metadata is on another device.
func New(dev blockdev.Device, separate bool, memory *memtier.Tier) *Path {
	buffer := writeback.New(dev)
	return &Path{WriteBack: buffer, ReadAhead: readahead.New(buffer), Memory: memory, dev: dev, separate: separate}
}

// Drain returns once every earlier write has reached the device, and will be durable
// after the next flush of the metadata device. So it flushes a separate data device
// itself, if anything has been written to that.
func (p *Path) Drain() error {
	written, err := p.WriteBack.Drain()
	if err != nil || !written || !p.separate {
		return err
	}
	return p.dev.Flush()
}

// An Op is one operation's use of a Path.
type Op struct {
	path  *Path
	wrote bool
}

// Begin returns an Op that has no writes to wait for.
func (p *Path) Begin() Op { return Op{path: p} }

// A ReadMode says whether a read may fetch more than it asks for.
type ReadMode uint8

const (
	// Exact reads only the blocks that are asked for.
	Exact ReadMode = iota
	// Ahead is for a reader that may go on to the files that follow on the device.
	Ahead
)

// Read fills p with whole blocks.
func (o *Op) Read(p []byte, at blockdev.BlockNo, mode ReadMode) error {
	if mode == Ahead {
		return o.path.ReadAhead.Read(p, at)
	}
	return o.path.WriteBack.Read(p, at)
}

// Write writes whole blocks of new contents, which belong to one of files.
//
// It first takes those files out of the memory tier. The tier tells old data from new
// by the file's version, and an operation that fails after an overwrite leaves that as it was.
func (o *Op) Write(p []byte, at blockdev.BlockNo, files []format.Ino) error {
	for _, ino := range files {
		o.path.Memory.Forget(uint64(ino))
	}
	return o.WriteMoved(p, at)
}

// WriteMoved is Write for bytes that a file already has elsewhere, which the memory tier may keep.
func (o *Op) WriteMoved(p []byte, at blockdev.BlockNo) error {
	o.wrote = true
	// This comes after the write. A read ahead that ran between the two would otherwise keep the old bytes.
	defer o.path.ReadAhead.Invalidate()
	return o.path.WriteBack.Write(p, at)
}

// Abort waits for the writes of an operation that no commit will include. Their
// blocks go back to the pool and may soon be another node's, whose data a write
// that was still queued here would overwrite.
func (o *Op) Abort() {
	if o.wrote {
		_ = o.path.WriteBack.Wait() // a failure shows at the next use of the buffer
	}
}
