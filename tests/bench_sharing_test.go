package tests

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/scout-archive/scout/client"
)

// A writerGroup is nodes that do the same work at once: first each on an inode of its own, and then all on one.
type writerGroup struct {
	*cluster
	nodes []*client.Client
}

func newWriterGroup(b *testing.B, count int) writerGroup {
	g := writerGroup{cluster: newCluster(b, clusterOptions{size: "16G", onImage: true, timeout: time.Hour})}
	for range count {
		g.nodes = append(g.nodes, g.join(client.Options{}))
	}
	return g
}

// timed returns the seconds until every node has done its work and committed it.
func (g writerGroup) timed(work func(i int, n *client.Client) error) float64 {
	var all []func() error
	for i, n := range g.nodes {
		all = append(all, func() error { return cmp.Or(work(i, n), n.Sync(g.t.Context())) })
	}
	return milliseconds(func() { g.together(all...) }) / 1000
}

func (g writerGroup) leave() {
	for _, n := range slices.Backward(g.nodes) {
		g.must(n.Close(g.t.Context()))
	}
}

func reportSharing(b *testing.B, unit string, amount, apart, shared float64) {
	b.ReportMetric(amount/apart, "apart-"+unit)
	b.ReportMetric(amount/shared, "shared-"+unit)
	b.ReportMetric(100*apart/shared, "%")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkOneDirectory has eight nodes create files in batches, in a directory each and then in one.
func BenchmarkOneDirectory(b *testing.B) {
	const count, batch = 8, 500
	filesEach := 100_000
	if testing.Short() {
		filesEach = 25_000
	}
	for _, names := range []struct {
		kind string
		of   func(node, i int) string
	}{
		{"numbered", func(node, i int) string { return fmt.Sprintf("rank%d.%08d", node, i) }},
		// No two of these are likely to be of one family.
		{"random", func(node, i int) string { return fmt.Sprintf("%016x", uint64(i*count+node)*0x9e3779b97f4a7c15) }},
	} {
		b.Run(names.kind, func(b *testing.B) {
			// Each run has a new volume, so that neither compacts what the other wrote.
			run := func(dirOf func(node int) string) float64 {
				g, ctx := newWriterGroup(b, count), b.Context()
				defer g.leave()
				for i, n := range g.nodes {
					if i == 0 || dirOf(i) != dirOf(0) {
						g.must(n.Mkdir(ctx, dirOf(i), 0o755))
					}
				}
				return g.timed(func(node int, n *client.Client) (err error) {
					files := make([]client.NewFile, batch)
					for made := 0; made < filesEach && err == nil; made += batch {
						for i := range files {
							files[i] = client.NewFile{Name: names.of(node, made+i), Mode: 0o644}
						}
						_, err = n.MakeBatch(ctx, dirOf(node), files)
					}
					return err
				})
			}
			apart := run(func(node int) string { return fmt.Sprint(node) })
			reportSharing(b, "files/s", float64(count*filesEach), apart, run(func(int) string { return "shared" }))
		})
	}
}

// BenchmarkOneFile has four nodes write records, to a file each and then in turn to one.
func BenchmarkOneFile(b *testing.B) {
	const count = 4
	bytesEach := 1 << 30
	if testing.Short() {
		bytesEach = 256 << 20
	}
	for _, size := range []int{1 << 20, 47008} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			records, record := bytesEach/size, slices.Repeat([]byte{1}, size)
			run := func(place func(node, i int) (name string, slot int)) float64 {
				g := newWriterGroup(b, count)
				defer g.leave()
				return g.timed(func(node int, n *client.Client) error {
					name, _ := place(node, 0)
					f, err := n.OpenFile(b.Context(), name, os.O_WRONLY|os.O_CREATE, 0o644)
					if err != nil {
						return err
					}
					for i := 0; i < records && err == nil; i++ {
						_, slot := place(node, i)
						_, err = f.WriteAt(record, int64(slot*size))
					}
					return cmp.Or(err, f.Close())
				})
			}
			apart := run(func(node, i int) (string, int) { return fmt.Sprint(node), i })
			shared := run(func(node, i int) (string, int) { return "shared", i*count + node })
			reportSharing(b, "MiB/s", float64(count*records*size)/(1<<20), apart, shared)
		})
	}
}
