package tests

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/scout-archive/scout/client"
)

// BenchmarkRestore gives back a tree of 100,000 archived files in four ways, in a volume that has
// SCOUT_BENCH_SCALE others: by default ten million, or with -short a hundred thousand.
func BenchmarkRestore(b *testing.B) {
	const files = 100_000
	others := positiveSetting(b, "SCOUT_BENCH_SCALE", 10_000_000)
	if testing.Short() {
		others = files
	}
	options := clusterOptions{size: "64G", mkfs: []string{"--meta-size", "16G"}, onImage: true, timeout: time.Hour}
	g := &growth{cluster: newCluster(b, options)}
	a := g.mount("a")
	agent := g.startAgent()
	g.node = g.join(client.Options{})
	fill := func(top, contents string) {
		batch := make([]client.NewFile, 100)
		for i := range batch {
			batch[i] = client.NewFile{Name: benchName(i), Mode: 0o644, Data: []byte(contents)}
		}
		g.must(g.node.Mkdir(b.Context(), top, 0o755))
		for i := range files / len(batch) {
			folder := fmt.Sprint(top, "/", i)
			g.must(g.node.Mkdir(b.Context(), folder, 0o755))
			_, err := g.node.MakeBatch(b.Context(), folder, batch)
			g.must(err)
		}
		g.ctl("archive", "-r", a.path(top))
	}
	fill("tree", "old")
	then := now()
	g.must(os.RemoveAll(a.path("tree")))
	fill("other", "new")
	agent.stop()
	g.addFolders(others)
	g.settle()
	g.must(g.node.Close(b.Context()))

	timed := func(name string, args ...string) {
		a.restart() // with empty caches
		b.ReportMetric(milliseconds(func() { g.ctl(args...) })/1000, name+"-s")
	}
	timed("to-one-side", "restore", "a/tree", "--as-of", then, "--to", "a/side")
	timed("trash", "trash", "restore", "-r", "a/tree")
	timed("unchanged", "restore", "a/tree", "--as-of", then)
	g.sh(`mv a/tree a/first; mv a/other a/tree`)
	timed("replacing", "restore", "a/tree", "--as-of", then)
	g.wantText(g.sh(`scoutctl find a/side a/tree --type f | wc -l`), fmt.Sprintln(2*files))
}
