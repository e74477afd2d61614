package fs_test

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A machine is a volume's disks: the same one twice, unless the metadata has its own.
type machine struct {
	identity   *volume.Volume
	meta, data *faulty.Disk
}

func newMachine(t *testing.T, split bool) machine {
	m, layout := machine{data: faulty.NewDisk(21 << 8)}, volume.Layout{MetaBlocks: 16 << 8}
	m.meta = m.data
	if split {
		m.meta, m.data = faulty.NewDisk(17<<8), faulty.NewDisk(5<<8)
		layout.Meta = m.meta.Attach()
	}
	var err error
	m.identity, err = volume.Format(m.data.Attach(), layout)
	must(t, err)
	return m
}

func (m machine) open(attach func(*faulty.Disk) blockdev.Device) *volume.Volume {
	v := *m.identity
	v.Meta = attach(m.meta)
	v.Data = v.Meta
	if v.Split() {
		v.Data = attach(m.data)
	}
	return &v
}

func (m machine) crash(seed uint64) machine {
	after := machine{identity: m.identity, meta: m.meta.Crash(seed)}
	after.data = after.meta
	if m.identity.Split() {
		after.data = m.data.Crash(^seed)
	}
	return after
}

// An image is what one power cut left, and what had been promised by then.
type image struct {
	machine
	when  string
	files map[*file][]state // from the last acknowledged to the last begun
	// treeBlock, if not 0, was about to be written by a leader.
	treeBlock blockdev.BlockNo
}

// A recorder cuts the power, in a copy, before each write and flush and after
// each acknowledgement. A cut before a read leaves the same as one of those.
type recorder struct {
	mu      sync.Mutex // stops all disks, and guards the files' histories
	machine machine
	rng     *rand.Rand
	files   []*file
	images  []image
}

func (r *recorder) cut(when string, treeBlock blockdev.BlockNo) {
	im := image{r.machine.crash(r.rng.Uint64()), when, map[*file][]state{}, treeBlock}
	for _, f := range r.files {
		im.files[f] = f.states[f.acknowledged:]
	}
	r.images = append(r.images, im)
}

func (r *recorder) attach(disk *faulty.Disk) blockdev.Device {
	return serial{&r.mu, testvol.Watch(disk.Attach(), func(op testvol.Op) error {
		if op.Kind == blockdev.KindTree {
			r.cut(fmt.Sprint(op), op.Blocks.Start)
		} else if op.Verb != testvol.Read {
			r.cut(fmt.Sprint(op), 0)
		}
		return nil
	})}
}

type serial struct {
	mu *sync.Mutex
	blockdev.Device
}

func (d serial) WriteAt(p []byte, at blockdev.BlockNo) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.Device.WriteAt(p, at)
}

func (d serial) Flush() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.Device.Flush()
}

func quietCluster(t *testing.T, m machine) *testvol.Cluster {
	c := testvol.On(t, m.data)
	c.Options.Log = slog.New(slog.DiscardHandler)
	return c
}

// run records three nodes as they recover the volume, work on it, change leader and leave.
func (r *recorder) run(t *testing.T, seed uint64) (compactions uint64) {
	c := quietCluster(t, r.machine)
	c.Options.Policy = lsm.Policy{Level0Trigger: 3, BaseBytes: 16 << 10}
	nodes := make([]*testvol.Node, 3)
	for i := range nodes {
		var err error
		nodes[i], err = c.TryJoinVolume(r.machine.open(r.attach))
		must(t, err)
	}
	dirs := prepare(t, nodes[0])
	workers := make([]*worker, 2)
	for i := range workers {
		workers[i] = &worker{recorder: r, ctx: t.Context(), rng: rand.New(rand.NewPCG(seed, uint64(i))), nodes: nodes, dirs: dirs}
	}
	for i, f := range r.files {
		workers[i%2].own = append(workers[i%2].own, f)
	}
	for half := range 2 {
		if half == 1 {
			c.Elections.Depose()
		}
		var wg sync.WaitGroup
		failures := make([]error, len(workers))
		for i, w := range workers {
			wg.Go(func() { failures[i] = w.work(5) })
		}
		wg.Wait()
		must(t, errors.Join(failures...))
		status, err := nodes[0].Node.Leader.Status(t.Context())
		must(t, err)
		compactions += status.GetCompactions()
	}
	c.Stop()
	return compactions
}

// Each further round starts from an image of the one before, so recovery is cut short too.
func TestPowerCuts(t *testing.T) {
	for name, split := range map[string]bool{"one device": false, "two devices": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := &recorder{machine: newMachine(t, split)}
			var cuts, compactions uint64
			for seed := uint64(0); cuts < uint64(testvol.Scale(250)); seed++ {
				r.rng = rand.New(rand.NewPCG(seed, 0))
				compactions += r.run(t, seed)
				next := r.images[len(r.images)*2/3]
				next.machine = next.crash(0) // a copy, since verify mounts the image
				for i, im := range r.images {
					verify(t, im)
					if t.Failed() {
						t.Fatalf("seed %d, cut %d of %d, at %s", seed, i, len(r.images), im.when)
					}
				}
				cuts += uint64(len(r.images))
				t.Logf("seed %d: %d power cuts so far", seed, cuts)
				r = &recorder{machine: next.crash(0), files: verify(t, next)}
			}
			if compactions == 0 {
				t.Error("no compaction ran")
			}
		})
	}
}

// checkClaimed is for a power cut that spares the leader's own host: its
// successor must find the claim, in either copy, to keep out of the way.
func (im image) checkClaimed(t *testing.T, v *volume.Volume) {
	for _, first := range []blockdev.BlockNo{format.ClaimBlocks, format.ClaimBlocks + format.CopyDistance} {
		var claimed []blockdev.Extent
		for slot := range blockdev.BlockNo(format.Slots) {
			if payload, err := v.ReadHeader(v.Meta, format.KindClaim, first+slot); err == nil {
				claim, err := format.ParseClaim(payload)
				must(t, err)
				claimed = append(claimed, claim.Space...)
			}
		}
		if !slices.ContainsFunc(claimed, func(e blockdev.Extent) bool { return e.Start <= im.treeBlock && im.treeBlock < e.End() }) {
			t.Errorf("tree block %d is written before the claims from block %d durably name it", im.treeBlock, first)
		}
	}
}
