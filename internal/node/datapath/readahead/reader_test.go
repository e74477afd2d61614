package readahead_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/datapath/readahead"
)

const (
	block      = blockdev.BlockSize
	diskBlocks = 4096
)

var errBadBlock = errors.New("bad block")

type disk struct {
	*readahead.Reader
	t             *testing.T
	data          []byte
	bad           int // a block that cannot be read, if not 0
	reads, blocks int
	afterRead     func()
}

type source struct{ *disk }

func (d source) Read(p []byte, at blockdev.BlockNo) error {
	from, to := int(at), int(at)+len(p)/block
	d.reads, d.blocks = d.reads+1, d.blocks+to-from
	if to > diskBlocks || d.bad != 0 && from <= d.bad && d.bad < to {
		return errBadBlock
	}
	copy(p, d.data[from*block:])
	if hook := d.afterRead; hook != nil {
		d.afterRead = nil
		hook()
	}
	return nil
}

func newDisk(t *testing.T) *disk {
	d := &disk{t: t, data: make([]byte, diskBlocks*block)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(d.data)
	d.Reader = readahead.New(source{d})
	return d
}

func (d *disk) change(at int) {
	d.data[at*block]++
	d.Invalidate()
}

func (d *disk) expect(at, blocks int) {
	d.t.Helper()
	p := make([]byte, blocks*block)
	if err := d.Read(p, blockdev.BlockNo(at)); err != nil || !bytes.Equal(p, d.data[at*block:][:len(p)]) {
		d.t.Fatalf("%d blocks at %d are not the disk's; error %v", blocks, at, err)
	}
}

func TestReadersInOrderShareFewReads(t *testing.T) {
	d := newDisk(t)
	for at := range 1000 {
		d.expect(at, 1)
		d.expect(2000+2*at, 1) // every other file
	}
	if d.reads > 60 {
		t.Errorf("2,000 files took %d reads", d.reads)
	}
}

func TestScatteredAndLargeReadsBringNothingExtra(t *testing.T) {
	d := newDisk(t)
	for at := 4000; at > 0; at -= 40 {
		d.expect(at, 1)
	}
	for at := 0; at < 3200; at += 32 {
		d.expect(at, 32)
	}
	if d.blocks != 100+3200 {
		t.Errorf("%d blocks were read", d.blocks)
	}
}

func TestAFaultFailsOnlyItsOwnBlock(t *testing.T) {
	d := newDisk(t)
	d.bad = diskBlocks - 100
	for at := diskBlocks - 200; at < diskBlocks; at++ {
		if at != d.bad {
			d.expect(at, 1)
		} else if err := d.Read(make([]byte, block), blockdev.BlockNo(at)); !errors.Is(err, errBadBlock) {
			t.Errorf("the bad block gives %v", err)
		}
	}
}

func TestAChangeDuringAReadAheadIsSeen(t *testing.T) {
	d := newDisk(t)
	d.expect(10, 1)
	d.afterRead = func() { d.change(12) }
	d.expect(11, 1)
	d.expect(12, 1)
}

func TestRandomReadsAndChangesAgreeWithTheDisk(t *testing.T) {
	d, rng := newDisk(t), rand.New(rand.NewPCG(1, 2))
	const steps = 5000
	for at, step := 0, 0; step < steps; step++ {
		at = max(at+rng.IntN(12)-3, 0) % (diskBlocks - 20)
		if rng.IntN(20) == 0 {
			d.change(at + rng.IntN(20))
		}
		d.expect(at, 1+rng.IntN(1+rng.IntN(20)))
	}
	if d.reads > steps/2 {
		t.Errorf("%d of %d reads reached the disk, so few came from memory", d.reads, steps)
	}
}
