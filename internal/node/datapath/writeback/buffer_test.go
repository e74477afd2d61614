package writeback

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/testkit/faulty"
)

// A writer owns every fourth stripe, so that chunks are shared but blocks are not.
const writers, stripe, stripes = 4, 96, 60

type model map[blockdev.BlockNo]uint64

func (m model) blocks(at blockdev.BlockNo, count int) []byte {
	p := blockdev.Buffer(count)
	for i := range count {
		binary.BigEndian.PutUint64(p[i*blockdev.BlockSize:], m[at+blockdev.BlockNo(i)])
		binary.BigEndian.PutUint64(p[(i+1)*blockdev.BlockSize-8:], m[at+blockdev.BlockNo(i)])
	}
	return p
}

func (m model) check(read func([]byte, blockdev.BlockNo) error, at blockdev.BlockNo, count int) error {
	got := blockdev.Buffer(count)
	if err := read(got, at); err != nil || bytes.Equal(got, m.blocks(at, count)) {
		return err
	}
	return errors.New("wrong bytes")
}

func (m model) step(b *Buffer, rng *rand.Rand, writer int) error {
	skip := rng.IntN(stripe)
	at := blockdev.BlockNo((rng.IntN(stripes)*writers+writer)*stripe + skip)
	if err := m.check(b.Read, at, min(20, stripe-skip)); err != nil {
		return err
	}
	count := 1 + rng.IntN(min(12, stripe-skip))
	for i := range blockdev.BlockNo(count) {
		m[at+i] = rng.Uint64()
	}
	if err := b.Write(m.blocks(at, count), at); err != nil {
		return err
	}
	before := min(skip, 3)
	return m.check(b.Read, at-blockdev.BlockNo(before), min(before+count+3, stripe-skip+before))
}

func TestAgainstModel(t *testing.T) {
	dev := faulty.NewDisk(writers * stripe * stripes).Attach()
	b := New(dev)
	var wg sync.WaitGroup
	for writer := range writers {
		wg.Go(func() {
			m, rng := model{}, rand.New(rand.NewPCG(1, uint64(writer)))
			var err error
			for round := 0; round < 3 && err == nil; round++ {
				for i := 0; i < 100 && err == nil; i++ {
					err = m.step(b, rng, writer)
				}
				_, drainErr := b.Drain()
				for at := range m {
					err = errors.Join(err, drainErr, m.check(dev.ReadAt, at, 1))
				}
			}
			if err != nil {
				t.Errorf("writer %d: %.200v", writer, err)
			}
		})
	}
	wg.Wait()
}

func TestSmallWritesAreGathered(t *testing.T) {
	disk := faulty.NewDisk(3 * chunkBlocks)
	b := New(disk.Attach())
	for at := range blockdev.BlockNo(2*chunkBlocks + 10) {
		if err := b.Write(blockdev.Buffer(1), at); err != nil {
			t.Fatal(err)
		}
	}
	if err := b.Wait(); err != nil || disk.Ops() != 3 {
		t.Errorf("%d device writes, error %v", disk.Ops(), err)
	}
	for _, want := range []bool{true, false} {
		if written, err := b.Drain(); err != nil || written != want {
			t.Errorf("Drain = %v, %v; want %v", written, err, want)
		}
	}
}

func TestFailedWriteFailsEverything(t *testing.T) {
	disk := faulty.NewDisk(chunkBlocks)
	b, p := New(disk.Attach()), blockdev.Buffer(1)
	disk.FailAt(1)
	if err := b.Write(p, 1); err != nil {
		t.Fatal(err)
	}
	_, first := b.Drain()
	_, second := b.Drain()
	for i, err := range []error{first, second, b.Write(p, 2), b.Read(p, 1)} {
		if !errors.Is(err, faulty.ErrInjected) {
			t.Errorf("call %d: %v", i, err)
		}
	}
}
