// Package faulty is an in-memory device for tests. It fails when told to, and
// loses or tears unflushed writes in a crash.
//
// Several hosts attach to one Disk. A write is visible to all of them at once.
// It is durable only after a Flush through the same attachment, which is the
// least that real hardware promises.
package faulty

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/scout-archive/scout/blockdev"
)

// ErrInjected is wrapped by the errors that FailAt and CutAt cause.
var ErrInjected = errors.New("injected device failure")

const sectorSize = 512

// A block never changes once stored, so disks can share it.
type block [blockdev.BlockSize]byte

type write struct {
	host *host
	data *block
}

// Disk is a sparse array of blocks. It is safe for concurrent use.
type Disk struct {
	mu      sync.Mutex // guards the fields below, and those of every host
	size    uint64
	durable map[blockdev.BlockNo]*block
	pending map[blockdev.BlockNo][]write // newer than durable, oldest first
	ops     uint64
	failAt  map[uint64]bool
	cutAt   uint64 // zero means never
}

// NewDisk returns a disk of zeros.
func NewDisk(blocks uint64) *Disk {
	return &Disk{
		size:    blocks,
		durable: map[blockdev.BlockNo]*block{},
		pending: map[blockdev.BlockNo][]write{},
		failAt:  map[uint64]bool{},
	}
}

// Attach returns one host's view of the disk.
func (d *Disk) Attach() blockdev.Device { return &host{disk: d} }

// Ops returns how many reads, writes and flushes have been tried. They are
// numbered from 1, so the next is Ops()+1.
func (d *Disk) Ops() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.ops
}

// FailAt makes operation n fail, with no effect on the disk.
func (d *Disk) FailAt(n uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failAt[n] = true
}

// CutAt makes operation n and all later ones fail, as after a power cut.
func (d *Disk) CutAt(n uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cutAt = max(n, 1)
}

// Grow adds blocks to the end of the disk.
func (d *Disk) Grow(blocks uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.size += blocks
}

// Corrupt durably changes one byte of a block.
func (d *Disk) Corrupt(at blockdev.BlockNo) {
	d.mu.Lock()
	defer d.mu.Unlock()
	damaged := *d.visible(at)
	damaged[blockdev.BlockSize/2]++
	d.durable[at] = &damaged
	delete(d.pending, at)
}

// Crash returns a new disk that holds what a power cut might leave: all that
// is durable, and a choice of the unflushed writes, some of them torn. The
// same state and seed give the same result. The old disk is unchanged.
func (d *Disk) Crash(seed uint64) *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	rng := rand.New(rand.NewPCG(seed, 0))
	// Vary the odds, so that "nearly all" and "nearly none" both occur.
	survival := rng.Float64()
	after := NewDisk(d.size)
	after.durable = maps.Clone(d.durable)
	for _, at := range slices.Sorted(maps.Keys(d.pending)) {
		for _, w := range d.pending[at] {
			switch {
			case rng.Float64() >= survival:
			case rng.IntN(4) == 0:
				after.durable[at] = tear(after.visible(at), w.data, rng)
			default:
				after.durable[at] = w.data
			}
		}
	}
	return after
}

func tear(old, written *block, rng *rand.Rand) *block {
	torn := *old
	for i := 0; i < len(torn); i += sectorSize {
		if rng.IntN(2) == 0 {
			copy(torn[i:i+sectorSize], written[i:])
		}
	}
	return &torn
}

var zeros block

func (d *Disk) visible(at blockdev.BlockNo) *block {
	if writes := d.pending[at]; len(writes) > 0 {
		return writes[len(writes)-1].data
	}
	if b := d.durable[at]; b != nil {
		return b
	}
	return &zeros
}
