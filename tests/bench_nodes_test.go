package tests

import (
	"cmp"
	"context"
	"fmt"
	members "github.com/scout-archive/scout/internal/node/cluster"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/client"
)

// BenchmarkManyNodes has 32 nodes create files, one at a time, in folders of their own.
func BenchmarkManyNodes(b *testing.B) {
	const count = 32
	filesEach := positiveSetting(b, "SCOUT_BENCH_FILES_EACH", 20_000)
	if testing.Short() {
		filesEach = 500
	}
	c, ctx := newCluster(b, clusterOptions{size: "16G", onImage: true, timeout: time.Hour}), b.Context()
	nodes := make([]*client.Client, count)
	for i := range nodes {
		nodes[i] = c.join(client.Options{CacheBytes: 16 << 20})
		c.must(nodes[i].Mkdir(ctx, fmt.Sprint(i), 0o755))
	}
	observer := c.observe()
	status := func() members.Status {
		s, err := observer.Cluster.Status(ctx)
		c.must(err)
		return s
	}
	before, stalls, done := status(), make([]float64, count), make(chan error)
	var workers errgroup.Group
	for i, n := range nodes {
		workers.Go(func() (err error) {
			for f := 0; f < filesEach && err == nil; f++ {
				stalls[i] = max(stalls[i], milliseconds(func() { err = createEmpty(ctx, n, fmt.Sprint(i, "/", benchName(f))) }))
			}
			return cmp.Or(err, n.Sync(ctx))
		})
	}
	go func() { done <- workers.Wait() }()
	began, depth, looks := time.Now(), 0, uint64(1)
	for running := true; running; looks++ {
		select {
		case err := <-done:
			c.must(err)
			running = false
		case <-time.After(50 * time.Millisecond):
		}
		depth = max(depth, status().Level0)
	}
	took, after := time.Since(began), status()
	if after.Term != before.Term {
		b.Fatal("the leader changed")
	}
	c.must(observer.Close(ctx))
	for _, n := range slices.Backward(nodes) {
		c.must(n.Close(ctx))
	}
	b.ReportMetric(float64(count*filesEach)/took.Seconds(), "files/s")
	b.ReportMetric(float64(count*filesEach)/float64(after.Requests-before.Requests-looks), "creates/request")
	b.ReportMetric(float64(depth), "deepest-level0")
	b.ReportMetric(slices.Max(stalls), "longest-call-ms")
	b.ReportMetric(0, "ns/op")
}

func createEmpty(ctx context.Context, n *client.Client, name string) error {
	f, err := n.OpenFile(ctx, name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	return f.Close()
}
