package leader_test

import (
	"cmp"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/synthetic"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// smallVolume is what the large ones are compared with.
var smallVolume = synthetic.Size{Segments: 100, FreeExtents: 1000}

// An inflated volume has a synthetic manifest. Its methods do one kind of work each, and
// pass the steps that count to measure.
type inflated struct {
	t       testing.TB
	size    synthetic.Size
	dev     blockdev.Device
	measure func(name string, step func())
	freed   []int // the order in which runs of data are freed
	rounds  int
}

// blocksFor is the size of a device for a synthetic manifest.
func blocksFor(size synthetic.Size) (meta, device uint64) {
	meta = size.TreeBlocks() + 1<<19
	return meta, meta + 1<<18
}

func inflate(t testing.TB, dev blockdev.Device, size synthetic.Size) *inflated {
	meta, _ := blocksFor(size)
	v, err := volume.Format(dev, volume.Layout{MetaBlocks: meta})
	must(t, err)
	must(t, synthetic.Inflate(v, size))
	return &inflated{t: t, size: size, dev: dev, freed: rand.New(rand.NewPCG(1, 2)).Perm(int(size.FreeExtents / 2))[:smallVolume.FreeExtents/2]}
}

// nodes mounts the volume twice, uses it, and has the leader crash.
func (x *inflated) nodes(steps int) {
	t, ctx := x.t, x.t.Context()
	c := testvol.On(t, nil)
	c.Options.Log = slog.New(slog.DiscardHandler)
	x.rounds++
	name := fmt.Sprint("round", x.rounds)
	mount := func(as string) (n *testvol.Node) {
		x.measure(as, func() {
			var err error
			n, err = c.TryJoin(unclosed{x.dev})
			must(t, err)
			_, err = n.Stat(ctx, format.RootIno)
			must(t, err)
		})
		return n
	}
	both := []*testvol.Node{mount("first-mount"), mount("second-mount")}
	ino, err := put(ctx, both[0], name, []byte(name))
	must(t, err)
	change := func(n *testvol.Node) {
		_, err := n.Write(ctx, ino, []byte("x"), 0, fs.WriteOptions{Append: true})
		must(t, err)
	}
	for range steps {
		x.measure("commit", func() {
			change(both[0])
			must(t, both[0].Node.Commits.Sync(ctx))
		})
	}
	for i := range steps {
		x.measure("handoff", func() { change(both[1-i%2]) })
	}
	for range steps {
		x.measure("statfs", func() {
			_, _, err := both[1].Node.Usage(ctx)
			must(t, err)
		})
	}
	must(t, both[0].Node.Commits.Sync(ctx))
	both[0].Crash()
	x.measure("failover", func() {
		change(both[1])
		must(t, both[1].Node.Commits.Sync(ctx))
	})
	c.Stop()
}

// leader plays a member, to reach the work of the leader alone.
func (x *inflated) leader(steps int) {
	t, ctx := x.t, x.t.Context()
	o := options(t, unclosed{x.dev})
	o.NoKill = true
	l := startCandidate(t, o)
	x.measure("takeover", func() {
		_, err := l.Find(ctx)
		must(t, err)
	})
	member, number := l.admit(t), uint64(0)
	commit := func(req *leaderpb.CommitRequest) {
		number++
		req.Member, req.Number = member, number
		_, err := l.Commit(ctx, req)
		must(t, err)
	}
	for range steps {
		x.measure("allocate", func() { commit(&leaderpb.CommitRequest{Pools: []*leaderpb.PoolRequest{{Need: 300}, {Need: 2048}}}) })
	}
	for _, i := range x.freed[:steps] {
		freed := &leaderpb.Freed{Ino: 2, Extent: leaderpb.FromExtent(synthetic.UsedData(uint64(i)))}
		x.measure("free-anywhere", func() { commit(&leaderpb.CommitRequest{Freed: []*leaderpb.Freed{freed}}) })
	}
	x.freed = x.freed[steps:]
	for range steps {
		x.measure("status", func() {
			if s, err := l.GetStatus(ctx, &emptypb.Empty{}); err != nil || s.GetSegments() <= x.size.Segments {
				t.Fatalf("%d segments: %v", s.GetSegments(), err)
			}
		})
	}
	commit(&leaderpb.CommitRequest{Leave: true})
	must(t, l.Close())
}

// unclosed lets several nodes share one open device.
type unclosed struct{ blockdev.Device }

func (unclosed) Close() error { return nil }

// A treeCounter counts the blocks of the leader's tree that are read or written.
type treeCounter struct {
	blockdev.Device
	blocks atomic.Uint64
}

func (d *treeCounter) count(p []byte) {
	if h, _, err := blockdev.Inspect(p); err == nil && h.Kind == blockdev.KindTree {
		d.blocks.Add(uint64(len(p) / blockdev.BlockSize))
	}
}

func (d *treeCounter) ReadAt(p []byte, at blockdev.BlockNo) error {
	defer d.count(p)
	return d.Device.ReadAt(p, at)
}

func (d *treeCounter) WriteAt(p []byte, at blockdev.BlockNo) error {
	d.count(p)
	return d.Device.WriteAt(p, at)
}

// A tree with 500 times the records is two levels taller, and costs no more than that.
func TestNoWorkGrowsWithTheVolume(t *testing.T) {
	const steps = 10
	blocksMoved := func(size synthetic.Size) map[string]uint64 {
		_, blocks := blocksFor(size)
		dev := &treeCounter{Device: faulty.NewDisk(blocks).Attach()}
		x, moved := inflate(t, dev, size), &dev.blocks
		sums := map[string]uint64{}
		x.measure = func(name string, step func()) {
			before := moved.Load()
			step()
			sums[name] += moved.Load() - before
		}
		x.leader(steps)
		x.nodes(steps)
		return sums
	}
	small, large := blocksMoved(smallVolume), blocksMoved(synthetic.Size{Segments: 50_000, FreeExtents: 100_000})
	for name, blocks := range large {
		// The free space alone is in 550 nodes, and the manifest in 2,300.
		if blocks > small[name]+100 {
			t.Errorf("%s read and wrote %d blocks, and %d on a small volume", name, blocks, small[name])
		}
	}
	t.Log(small, large)
}

// Each of the extents changes another node, and no claim could hold them all.
func TestScatteredDeletionsNeedNoLongFreeRun(t *testing.T) {
	freed := uint64(min(testvol.Scale(400), 4096)) // the most that a member sends at once
	size := synthetic.Size{FreeExtents: 2 * freed * 170, LongestFree: 2}
	_, blocks := blocksFor(size)
	disk := faulty.NewDisk(blocks)
	inflate(t, disk.Attach(), size)
	disk.Grow(1 << 41) // The tree will have to use the synthetic extents.
	o := options(t, disk.Attach())
	o.NoKill = true
	l := startLeader(t, o)
	member, number := l.admit(t), uint64(0)
	commit := func(req *leaderpb.CommitRequest) *leaderpb.CommitReply {
		number++
		req.Member, req.Number = member, number
		reply, err := l.Commit(t.Context(), req)
		must(t, err)
		return reply
	}
	stored := func() *volume.State { return storedState(t, testvol.On(t, disk)) }
	commit(&leaderpb.CommitRequest{Pools: []*leaderpb.PoolRequest{{Need: stored().Free[format.Meta].LongBlocks(9)}}})
	want, deletion := stored().Free[format.Data].Blocks(), &leaderpb.CommitRequest{}
	for i := range freed {
		e := synthetic.UsedData(170 * i)
		deletion.Freed = append(deletion.Freed, &leaderpb.Freed{Ino: 2, Extent: leaderpb.FromExtent(e)})
		want += e.Count
	}
	if free := commit(deletion).GetRoot().GetData().GetFree(); free != want {
		t.Errorf("%d blocks count as free, want %d", free, want)
	}
	testvol.Await(t, "the freed space", func() bool { return len(stored().Members) == 1 })
	must(t, l.Close())
	if s := stored(); s.Free[format.Data].Blocks() != want || !s.IndexAgrees() || s.Commit.NextMember != format.MemberID(member+2) {
		t.Errorf("%d blocks are free, want %d; the next member is %d", s.Free[format.Data].Blocks(), want, s.Commit.NextMember)
	}
}

// BenchmarkHugeManifest compares a small volume with one that has a synthetic manifest of
// SCOUT_BENCH_SEGMENTS, by default 30 million, and a third as many free extents. That takes
// 400 bytes of disk for each segment. Each figure is the median, over rounds on each volume
// in turn, of a step's mean time.
func BenchmarkHugeManifest(b *testing.B) {
	const rounds, steps = 9, 50
	segments, err := strconv.ParseUint(cmp.Or(os.Getenv("SCOUT_BENCH_SEGMENTS"), "30000000"), 10, 64)
	if err != nil || segments < 3*smallVolume.FreeExtents {
		b.Fatalf("SCOUT_BENCH_SEGMENTS must be a number, %d or more", 3*smallVolume.FreeExtents)
	}
	if testing.Short() {
		segments = min(segments, 300_000)
	}
	large := synthetic.Size{Segments: segments, FreeExtents: segments / 3}
	began := time.Now()
	volumes := []*inflated{inflate(b, image(b, smallVolume), smallVolume), inflate(b, image(b, large), large)}
	b.Logf("built %+v in %v", large, time.Since(began).Round(time.Millisecond))

	var names []string
	times := map[string]*[2][]float64{}
	for range rounds {
		for i, x := range volumes {
			sums, counts := map[string]time.Duration{}, map[string]float64{}
			x.measure = func(name string, step func()) {
				began := time.Now()
				step()
				sums[name] += time.Since(began)
				counts[name]++
				if times[name] == nil {
					names, times[name] = append(names, name), new([2][]float64)
				}
			}
			x.leader(steps)
			x.nodes(steps)
			for name, sum := range sums {
				times[name][i] = append(times[name][i], sum.Seconds()*1000/counts[name])
			}
		}
	}
	var report string
	for _, name := range names {
		small, large := median(times[name][0]), median(times[name][1])
		report += fmt.Sprintf("%s %.3f and %.3f ms; ", name, small, large)
		b.ReportMetric(large/small, name+"-large/small")
	}
	b.Log(report)
	var usage syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	b.ReportMetric(float64(usage.Maxrss)/1024, "peak-MiB")
	b.ReportMetric(0, "ns/op")
}

// image returns a device on a sparse file.
func image(b *testing.B, size synthetic.Size) blockdev.Device {
	_, blocks := blocksFor(size)
	path := filepath.Join(b.TempDir(), "volume.img")
	must(b, cmp.Or(os.WriteFile(path, nil, 0o600), os.Truncate(path, int64(blocks)*blockdev.BlockSize)))
	dev, err := blockdev.Open(path, blockdev.Options{})
	must(b, err)
	b.Cleanup(func() { must(b, dev.Close()) })
	return dev
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
