package fs_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/node/memtier"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A tiered node has a memory tier, and counts its reads of the device.
type tiered struct {
	*testvol.Node
	t         *testing.T
	tier      *memtier.Tier
	reads     atomic.Int64
	failReads atomic.Bool
	written   atomic.Int64 // writes of file data that have ended
}

type countingWrites struct {
	blockdev.Device
	written *atomic.Int64
}

func (d countingWrites) WriteAt(p []byte, at blockdev.BlockNo) error {
	err := d.Device.WriteAt(p, at)
	if err == nil && at >= tieredDataStart {
		d.written.Add(1)
	}
	return err
}

var errBadBlock = errors.New("bad block")

func joinTiered(t *testing.T, c *testvol.Cluster, limit int64) *tiered {
	t.Helper()
	tier, err := memtier.New(limit, func() (int64, bool) { return 1 << 40, false })
	must(t, err)
	t.Cleanup(func() { must(t, tier.Close()) })
	n := &tiered{t: t, tier: tier}
	c.Options.Memory = tier
	n.Node, err = c.TryJoin(testvol.Watch(countingWrites{c.Disk.Attach(), &n.written}, func(op testvol.Op) error {
		if op.Verb != testvol.Read || op.Blocks.Start < tieredDataStart {
			return nil // a leader reads its slots all the time
		}
		n.reads.Add(1)
		if n.failReads.Load() {
			return errBadBlock
		}
		return nil
	}))
	must(t, err)
	return n
}

const (
	tieredMetaMiB   = 16
	tieredDataStart = (1 + tieredMetaMiB) << 20 / block
)

func noise(rng *rand.Rand, size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(rng.Uint32()), byte(rng.Uint32()), byte(rng.Uint32())}).Read(p)
	return p
}

func (n *tiered) put(ino format.Ino, p []byte, offset int) {
	n.t.Helper()
	for done := 0; done < len(p); {
		w, err := n.Write(n.t.Context(), ino, p[done:], uint64(offset+done), fs.WriteOptions{})
		must(n.t, err)
		done += w.N
	}
}

func (n *tiered) newFile(name string, size int) (format.Ino, []byte) {
	n.t.Helper()
	ino, data := create(n.t, n.Node, name), noise(rand.New(rand.NewPCG(uint64(size), uint64(name[0]))), size)
	n.put(ino, data, 0)
	must(n.t, n.Node.Node.Commits.Sync(n.t.Context()))
	return ino, data
}

// expect reads a file in steps, and returns how many reads of file data the device saw.
func (n *tiered) expect(ino format.Ino, want []byte, step int) int64 {
	n.t.Helper()
	before, p := n.reads.Load(), make([]byte, step)
	for at := 0; at <= len(want); at += step {
		got, _, err := n.Read(n.t.Context(), ino, p, uint64(at), filedata.ReadOptions{})
		if err != nil || !bytes.Equal(p[:got], want[at:min(at+step, len(want))]) {
			n.t.Fatalf("the read at %d gives %d bytes that are not the file's, and error %v", at, got, err)
		}
	}
	return n.reads.Load() - before
}

func TestMemoryHitsReadNothingFromTheDevice(t *testing.T) {
	c, ctx := testvol.New(t, tieredMetaMiB, 64), t.Context()
	a, b := joinTiered(t, c, 8<<20), joinTiered(t, c, 8<<20)
	hot, hotData := b.newFile("hot", 2<<20+77)
	loaded, loadedData := b.newFile("loaded", 3<<20+5)
	must(t, a.Tiering().LoadMemory(ctx, loaded))
	if first, second := a.expect(hot, hotData, 100_000), a.expect(hot, hotData, 100_000); first == 0 || second == 0 {
		t.Fatalf("the first two passes made %d and %d reads", first, second)
	}
	for _, ino := range []format.Ino{hot, loaded} { // takes the locks from a
		_, err := b.SetAttr(ctx, ino, fs.AttrChange{Mode: new(uint32(0o600))})
		must(t, err)
	}
	before := a.tier.Stats()
	for _, step := range []int{999, block, inode.MaxIO} {
		if reads := a.expect(hot, hotData, step) + a.expect(loaded, loadedData, step); reads != 0 {
			t.Errorf("in steps of %d the device saw %d reads", step, reads)
		}
	}
	if after := a.tier.Stats(); after.Misses != before.Misses || after.Hits < before.Hits+15<<20 {
		t.Errorf("the figures went from %+v to %+v", before, after)
	}
	finish(t, c)
}

func TestLoadMemorySaysWhyAFileCannotFit(t *testing.T) {
	c, ctx := testvol.New(t, tieredMetaMiB, 64), t.Context()
	small, off := joinTiered(t, c, 1<<20), joinTiered(t, c, 0)
	large, _ := small.newFile("large", 1<<20+1)
	for n, want := range map[*tiered]string{small: "needs 2 MiB, and the limit is 1 MiB", off: "is off"} {
		if err := n.Tiering().LoadMemory(ctx, large); !errors.Is(err, datapath.ErrNoMemory) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
	sparse, data := small.newFile("sparse", 1<<19)
	small.put(sparse, data, 1<<40)
	must(t, small.Tiering().LoadMemory(ctx, sparse))
	if size := small.tier.Stats().Size; size != 1<<20 {
		t.Errorf("a sparse file with 1 MiB of data takes %d bytes", size)
	}
	finish(t, c)
}

// A write that fails half way leaves the version as it was, and so must change no byte.
func TestMemoryAgreesWithTheDeviceAfterAFailedWrite(t *testing.T) {
	c, ctx := testvol.New(t, tieredMetaMiB, 64), t.Context()
	a := joinTiered(t, c, 1<<20)
	ino, data := a.newFile("f", 3*block)
	must(t, a.Tiering().LoadMemory(ctx, ino))
	a.failReads.Store(true)
	if _, err := a.Write(ctx, ino, make([]byte, block+1), 0, fs.WriteOptions{}); !errors.Is(err, errBadBlock) {
		t.Fatalf("the write gives %v", err)
	}
	a.failReads.Store(false)
	a.expect(ino, data, 3*block)
	joinTiered(t, c, 0).expect(ino, data, 3*block)
	finish(t, c)
}

// A writer that crashes leaves new bytes in place, and its last versions uncommitted.
func TestMemoryAgreesWithTheDeviceAfterAWriterCrashes(t *testing.T) {
	c, ctx := testvol.New(t, tieredMetaMiB, 64), t.Context()
	a, b := joinTiered(t, c, 4<<20), joinTiered(t, c, 0)
	ino, old := b.newFile("f", 3<<20)
	must(t, a.Tiering().LoadMemory(ctx, ino))
	before := b.written.Load()
	b.put(ino, make([]byte, len(old)), 0)
	testvol.Await(t, "some of the write to reach the device", func() bool { return b.written.Load() > before })
	b.Crash()

	plain, left := joinTiered(t, c, 0), make([]byte, len(old))
	for at := 0; at < len(left); at += inode.MaxIO {
		_, _, err := plain.Read(ctx, ino, left[at:], uint64(at), filedata.ReadOptions{})
		must(t, err)
	}
	if bytes.Equal(left, old) {
		t.Fatal("none of the write reached the device")
	}
	a.expect(ino, left, inode.MaxIO)
	finish(t, c)
}

func TestMemoryAgainstModel(t *testing.T) {
	for seed := range uint64(testvol.Scale(2)) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			c, rng := testvol.New(t, tieredMetaMiB, 64), rand.New(rand.NewPCG(seed, 6))
			nodes := []*tiered{joinTiered(t, c, 256<<10), joinTiered(t, c, 1<<20)}
			var files []*entry
			for i := range 3 {
				files = append(files, &entry{ino: create(t, nodes[0].Node, fmt.Sprint(i))})
			}
			for range 600 {
				n, f := nodes[rng.IntN(2)], files[rng.IntN(len(files))]
				switch rng.IntN(8) {
				case 0, 1:
					n.changeAtRandom(rng, f)
				case 2:
					must(t, n.Tiering().LoadMemory(t.Context(), f.ino))
				default:
					n.expect(f.ino, f.data, []int{3000, block, 70_000, 256 << 10}[rng.IntN(4)])
				}
			}
			for _, n := range nodes {
				if s := n.tier.Stats(); s.Hits == 0 || s.Misses == 0 || s.Size > s.Limit {
					t.Errorf("%+v", s)
				}
			}
			finish(t, c)
		})
	}
}

// changeAtRandom changes a file and its model in one of the ways there are. Files stay under 256 KiB.
func (n *tiered) changeAtRandom(rng *rand.Rand, f *entry) {
	position := func() int { return rng.IntN(31)*block + rng.IntN(2)*rng.IntN(block) }
	ctx, at, length := n.t.Context(), position(), 1+position()
	var err error
	switch rng.IntN(6) {
	case 0:
		_, err = n.SetAttr(ctx, f.ino, fs.AttrChange{Size: new(uint64(at))})
		f.resize(at)
	case 1, 2:
		zero := rng.IntN(3) > 0
		punch := zero && rng.IntN(2) == 0
		a := fs.Allocation{Offset: uint64(at), Length: uint64(length), Zero: zero, NoBlocks: punch, KeepSize: punch || rng.IntN(2) == 0}
		err = n.Allocate(ctx, f.ino, a)
		f.allocate(a)
	case 3:
		p := noise(rng, length)
		_, err = n.Write(ctx, f.ino, p, uint64(at), fs.WriteOptions{WriteBack: true})
		copy(f.data[min(at, len(f.data)):], p)
	default:
		p := noise(rng, length)
		n.put(f.ino, p, at)
		f.write(p, at)
	}
	must(n.t, err)
}
