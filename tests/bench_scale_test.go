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

// A filling is how some files were added: so many a second, with so many bytes written for each.
type filling struct{ rate, writtenEach float64 }

// A census is what a volume is like at one size.
type census struct {
	filling
	files, bytesEach                 float64
	mount, lookup, changed, mountMiB float64
}

// addFolders brings the volume to a number of files.
func (g *growth) addFolders(total int) filling {
	count, written := total-g.files, g.bytesWritten()
	rate := perSecond(count, func() {
		for ; g.files < total; g.files, g.folders = g.files+filesPerFolder, g.folders+1 {
			g.must(fillFolder(g.t.Context(), g.node, fmt.Sprint("d", g.folders), filesPerFolder))
		}
		g.must(g.node.Sync(g.t.Context()))
	})
	return filling{rate, (g.bytesWritten() - written) / float64(count)}
}

// bytesWritten counts what this process has sent to any disk.
func (g *growth) bytesWritten() float64 {
	var usage syscall.Rusage
	g.must(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return float64(usage.Oublock) * 512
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
func (g *growth) take(last filling) census {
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
	return census{last, float64(g.files), float64(used) / float64(g.files), median(mount), median(lookup), median(changed), median(memory)}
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

// BenchmarkScale grows a volume to SCOUT_BENCH_SCALE files: by default ten million, or with
// -short three. It takes about 130 bytes of disk for each. A create rate is that of the last
// 900,000 files, or of all, with compaction running.
func BenchmarkScale(b *testing.B) {
	const fewest = 3_000_000
	largest := positiveSetting(b, "SCOUT_BENCH_SCALE", 10_000_000)
	if testing.Short() || largest < fewest {
		largest = fewest
	}
	debug.FreeOSMemory()
	if err := os.WriteFile("/proc/self/clear_refs", []byte("5"), 0); err != nil { // forgets the peak of earlier benchmarks
		b.Fatal(err)
	}
	metaGiB := 8 + largest/4_000_000
	options := clusterOptions{
		size: fmt.Sprint(metaGiB+56, "G"), mkfs: []string{"--meta-size", fmt.Sprint(metaGiB, "G")},
		onImage: true, timeout: time.Hour + time.Duration(largest)*100*time.Microsecond,
	}
	g := &growth{cluster: newCluster(b, options), rng: rand.New(rand.NewPCG(1, 2))}
	g.node = g.join(client.Options{})
	small := g.take(g.addFolders(100_000))
	medium := g.take(g.addFolders(1_000_000))
	oneFolder := perSecond(1_000_000, func() { g.must(createInBatches(b.Context(), g.node, crowded, 1_000_000)) })
	g.files += 1_000_000
	between := g.addFolders(largest - 900_000)
	large := g.take(g.addFolders(largest))
	g.must(g.node.Close(b.Context()))

	for _, c := range []census{small, medium, large} {
		b.Logf("%9.0f files: %6.0f creates/s, %3.0f bytes each, %4.0f written; mount %.1f ms, lookup %.2f ms, changed %.1f ms, scoutd %.0f MiB",
			c.files, c.rate, c.bytesEach, c.writtenEach, c.mount, c.lookup, c.changed, c.mountMiB)
	}
	b.ReportMetric(large.rate, "files/s")
	b.ReportMetric(oneFolder, "one-folder-files/s")
	b.ReportMetric(large.rate/medium.rate, "create-largest/1M")
	b.ReportMetric(between.rate/medium.rate, "create-between/1M")
	b.ReportMetric(large.bytesEach, "bytes/file")
	b.ReportMetric(between.writtenEach, "written-bytes/file")
	b.ReportMetric(large.mount/small.mount, "mount-largest/100k")
	b.ReportMetric(large.lookup/small.lookup, "lookup-largest/100k")
	b.ReportMetric(large.changed/small.changed, "changed-largest/100k")
	b.ReportMetric(large.lookup/medium.lookup, "lookup-largest/1M")
	b.ReportMetric(large.changed/medium.changed, "changed-largest/1M")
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
