package tests

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	folderFiles = 1000
	rareEvery   = 10007
)

// benchFile returns an empty file of a month ago, as a copy would leave it, or now and then a rare one.
func benchFile(i int, now time.Time) fs.NewFile {
	month := now.Add(-30 * oneDay)
	f := fs.NewFile{Name: fmt.Sprintf("file%07d.dat", i), Spec: fs.Spec{Mode: 0o644}, Meta: &fs.Meta{Atime: month, Mtime: month}}
	switch i % rareEvery {
	case 1:
		f.Data = make([]byte, 100<<10)
	case 2:
		f.Meta.Mtime = now
	case 3:
		f.Meta.Mtime = now.Add(-4000 * oneDay)
	case 4:
		f.Meta.UID = treeOwner
	case 5:
		f.Meta.Xattrs = []format.Xattr{{Name: "user.rare", Value: []byte("yes")}}
	case 6:
		f.Name += ".rare"
	}
	return f
}

func fillForFind(ctx context.Context, c *cluster, files int) {
	n, err := member.Join(ctx, c.image, member.Options{Log: slog.New(slog.DiscardHandler)})
	c.must(err)
	mkdir := func(dir format.Ino, name string) format.Ino {
		a, err := batchSession(n).Make(ctx, dir, name, fs.Spec{Mode: syscall.S_IFDIR | 0o755})
		c.must(err)
		return a.Ino
	}
	top, now := mkdir(format.RootIno, "t"), time.Now()
	for first := 0; first < files; first += folderFiles {
		batch := make([]fs.NewFile, folderFiles)
		for i := range batch {
			batch[i] = benchFile(first+i, now)
		}
		for _, made := range batchSession(n).MakeBatch(ctx, mkdir(top, fmt.Sprint("d", first/folderFiles)), batch) {
			c.must(made.Err)
		}
	}
	c.must(n.Close(ctx))
}

// timed returns the median time of a command, and its lines in order.
func (c *cluster) timed(runs int, line string) (time.Duration, []string) {
	var times []time.Duration
	var output string
	for range runs {
		start := time.Now()
		output = c.output(command{args: strings.Fields(line), timeout: time.Hour})
		times = append(times, time.Since(start))
	}
	slices.Sort(times)
	return times[runs/2], slices.Sorted(strings.Lines(output))
}

// peakMiB returns the most memory that a process has had.
func (c *cluster) peakMiB(pid int) float64 {
	kib, err := strconv.ParseFloat(strings.TrimSpace(c.sh(`awk '/^VmHWM/ {print $2}' /proc/$1/status`, fmt.Sprint(pid))), 64)
	c.must(err)
	return kib / 1024
}

// A race is a table of scoutctl's times beside GNU's.
type race struct {
	*cluster
	table *tabwriter.Writer
}

func (r race) row(query string, gnu time.Duration, want []string) {
	took, got := r.timed(3, "scoutctl "+query)
	if !slices.Equal(got, want) {
		r.t.Errorf("%s: %d lines, and GNU has %d", query, len(got), len(want))
	}
	fmt.Fprintf(r.table, "%s\t%d\t%.3f s\t%.2f s\t%.1f\n", query, len(got), took.Seconds(), gnu.Seconds(), gnu.Seconds()/took.Seconds())
}

func (r race) against(gnu string) {
	took, want := r.timed(1, gnu)
	r.row(strings.NewReplacer("-mtime", "--mtime", "-name", "--name").Replace(gnu), took, want)
}

// inodes runs GNU find once, with all the tests, since it does the same work for any that needs an inode.
func (r race) inodes() {
	walk, _ := r.timed(1, "find a/t ( -size +64k -fprint size ) , ( -mtime -7 -type f -fprint recent ) , ( -mtime +3650 -fprint old ) , "+
		"( -user 1234 -fprint user ) , ( -name *.rare -fprint name )")
	lines := func(command string) []string { return slices.Sorted(strings.Lines(r.sh(command))) }
	r.row("find a/t --size +64k", walk, lines("cat size"))
	r.row("find a/t --size +0 --type f", walk, lines("cat size"))
	r.row("find a/t --mtime -7d --type f", walk, lines("cat recent"))
	r.row("find a/t --mtime +3650d", walk, lines("cat old"))
	r.row("find a/t --user 1234", walk, lines("cat user"))
	r.row("find a/t --state offline", walk, nil)
	r.row("find a/t --xattr user.rare", walk, lines(`awk -F 'file|[.]' '{printf "%sfile%07d.dat\n", $1, $2 - 1}' name`))
	r.against("find a/t/d7 -mtime +7")
}

func (r race) names() { r.against("find a/t -name *.rare") }

func (r race) du() {
	took, want := r.timed(1, "du -s a/t")
	r.row("du -s a/t", took, want)
	r.row("du -s a", took, []string{strings.Replace(want[0], "a/t", "a", 1)})
}

// BenchmarkFind times find and du beside GNU's, on a million files or on SCOUT_BENCH_FILES,
// and checks the answers. Each part has a new mount, whose peak of memory it reports.
func BenchmarkFind(b *testing.B) {
	files, err := strconv.Atoi(cmp.Or(os.Getenv("SCOUT_BENCH_FILES"), "1000000"))
	c := newCluster(b, clusterOptions{size: "32G", onImage: true, timeout: 2 * time.Hour})
	c.must(err)
	b.Setenv("SCOUT_STATE_DIR", c.path("state"))
	fillForFind(b.Context(), c, files)
	a, r := c.newNode("a", nodeOptions{}), race{c, tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)}
	fmt.Fprintf(r.table, "%d files\tlines\tscoutctl\tGNU\tratio\n", files)
	for name, part := range map[string]func(){"inodes": r.inodes, "names": r.names, "du": r.du} {
		b.Run(name, func(b *testing.B) {
			a.start()
			defer a.stop()
			part()
			b.ReportMetric(c.peakMiB(a.pid()), "scoutd-MiB")
			b.ReportMetric(0, "ns/op")
		})
	}
	c.must(r.table.Flush())
}
