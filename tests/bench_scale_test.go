package tests

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	members "github.com/scout-archive/scout/internal/node/cluster"
	"log/slog"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/client"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
)

const (
	filesPerFolder = 1000
	// crowded is the folder with a million files.
	crowded = "crowded"
)

// join makes the test's own process a node.
func (c *cluster) join(o client.Options) *client.Client {
	c.t.Helper()
	c.t.Setenv("SCOUT_STATE_DIR", c.path("state"))
	o.Log, o.NoKill = slog.New(slog.DiscardHandler), true
	n, err := client.Join(c.t.Context(), c.image, o)
	c.must(err)
	return n
}

// observe adds a node that can ask for the leader's status, which the public API leaves out.
func (c *cluster) observe() *member.Member {
	c.t.Helper()
	c.t.Setenv("SCOUT_STATE_DIR", c.path("state"))
	n, err := member.Join(c.t.Context(), c.image, member.Options{Log: slog.New(slog.DiscardHandler), NoKill: true, CacheBytes: 16 << 20})
	c.must(err)
	return n
}

// A growth is a volume that is filled with empty files, and measured on the way.
type growth struct {
	*cluster
	node           *client.Client
	files, folders int
	rng            *rand.Rand
	cursor         client.Cursor
}

// A census is what a volume is like at one size.
type census struct {
	files, createRate, bytesEach     float64
	mount, lookup, changed, mountMiB float64
}

// addFolders returns the rate at which it has brought the volume to a number of files.
func (g *growth) addFolders(total int) float64 {
	return perSecond(total-g.files, func() {
		for ; g.files < total; g.files, g.folders = g.files+filesPerFolder, g.folders+1 {
			g.must(fillFolder(g.t.Context(), g.node, fmt.Sprint("d", g.folders), filesPerFolder))
		}
		g.must(g.node.Sync(g.t.Context()))
	})
}

// settle waits until compaction has nothing to do.
func (g *growth) settle() (status members.Status) {
	observer := g.observe()
	defer func() { g.must(observer.Close(g.t.Context())) }()
	for quiet := 0; quiet < 20; quiet++ {
		time.Sleep(100 * time.Millisecond)
		now, err := observer.Cluster.Status(g.t.Context())
		g.must(err)
		if now.Compactions != status.Compactions {
			quiet = 0
		}
		status = now
	}
	return status
}

// cursorAtEnd reads all that is new in the index, as a program that follows it would.
func (g *growth) cursorAtEnd() client.Cursor {
	for more := true; more; {
		page, err := g.node.Changes(g.t.Context(), client.Query{Since: g.cursor, NoPaths: true})
		g.must(err)
		g.cursor, more = page.Next, page.More
	}
	return g.cursor
}

// take leaves the volume, measures fresh mounts of it, and joins again.
func (g *growth) take(createRate float64) census {
	ctx := g.t.Context()
	since := g.cursorAtEnd()
	g.addFolders(g.files + filesPerFolder)
	meta := g.settle().Meta
	g.must(g.node.Close(ctx))
	const mounts = 9
	var mount, lookup, changed, memory []float64
	for range mounts {
		took, pid, stop := g.timeMount()
		name := g.path("m", fmt.Sprint("d", g.rng.IntN(g.folders)), benchName(g.rng.IntN(filesPerFolder)))
		mount = append(mount, took)
		lookup = append(lookup, milliseconds(func() { g.must(syscall.Lstat(name, &syscall.Stat_t{})) }))
		changed = append(changed, milliseconds(func() {
			if lines := strings.Count(g.ctl("changed", "m", "--since", string(since)), "\n"); lines != filesPerFolder+2 {
				g.t.Fatalf("%d changes", lines)
			}
		}))
		memory = append(memory, g.peakMiB(pid))
		stop()
	}
	g.node = g.join(client.Options{})
	used := meta.Total - meta.Free - leaderpb.MetaReserve(meta.Total/blockdev.BlockSize)*blockdev.BlockSize
	return census{float64(g.files), createRate, float64(used) / float64(g.files), median(mount), median(lookup), median(changed), median(memory)}
}

// timeMount returns how many milliseconds scoutd took to say that it is ready.
func (g *growth) timeMount() (took float64, pid int, stop func()) {
	g.must(os.MkdirAll(g.path("m"), 0o755))
	cmd := g.prepare(command{args: []string{scoutd, "mount", g.image, g.path("m")}})
	out, err := cmd.StdoutPipe()
	g.must(err)
	took = milliseconds(func() {
		g.must(cmd.Start())
		_, err = bufio.NewReader(out).ReadString('\n')
	})
	g.must(err)
	return took, cmd.Process.Pid, func() { g.must(errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait())) }
}

func milliseconds(work func()) float64 {
	began := time.Now()
	work()
	return time.Since(began).Seconds() * 1000
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// BenchmarkScale grows a volume to ten million files, or with -short to three. A
// create rate is that of the last 900,000 files, or of all, with compaction running.
func BenchmarkScale(b *testing.B) {
	largest := 10_000_000
	if testing.Short() {
		largest = 3_000_000
	}
	debug.FreeOSMemory()
	if err := os.WriteFile("/proc/self/clear_refs", []byte("5"), 0); err != nil { // forgets the peak of earlier benchmarks
		b.Fatal(err)
	}
	g := &growth{cluster: newCluster(b, clusterOptions{size: "64G", onImage: true, timeout: time.Hour}), rng: rand.New(rand.NewPCG(1, 2))}
	g.node = g.join(client.Options{})
	small := g.take(g.addFolders(100_000))
	medium := g.take(g.addFolders(1_000_000))
	oneFolder := perSecond(1_000_000, func() { g.must(createInBatches(b.Context(), g.node, crowded, 1_000_000)) })
	g.files += 1_000_000
	g.addFolders(largest - 900_000)
	large := g.take(g.addFolders(largest))
	g.must(g.node.Close(b.Context()))

	for _, c := range []census{small, medium, large} {
		b.Logf("%8.0f files: %6.0f creates/s, %3.0f bytes each; mount %.1f ms, lookup %.2f ms, changed %.1f ms, scoutd %.0f MiB",
			c.files, c.createRate, c.bytesEach, c.mount, c.lookup, c.changed, c.mountMiB)
	}
	b.ReportMetric(large.createRate, "files/s")
	b.ReportMetric(oneFolder, "one-folder-files/s")
	b.ReportMetric(large.createRate/medium.createRate, "create-largest/1M")
	b.ReportMetric(large.bytesEach, "bytes/file")
	b.ReportMetric(large.mount/small.mount, "mount-largest/100k")
	b.ReportMetric(large.lookup/small.lookup, "lookup-largest/100k")
	b.ReportMetric(large.changed/small.changed, "changed-largest/100k")
	b.ReportMetric(g.peakMiB(os.Getpid()), "writer-peak-MiB")
	b.ReportMetric(0, "ns/op")
}

// fillFolder is createInBatches for a few files, with no wait for a commit.
func fillFolder(ctx context.Context, n *client.Client, folder string, count int) error {
	if err := n.Mkdir(ctx, folder, 0o755); err != nil {
		return err
	}
	batch := make([]client.NewFile, count)
	for i := range batch {
		batch[i] = client.NewFile{Name: benchName(i), Mode: 0o644}
	}
	_, err := n.MakeBatch(ctx, folder, batch)
	return err
}

func benchName(i int) string { return fmt.Sprintf("file.%08d", i) }
