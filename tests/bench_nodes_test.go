package tests

import (
	"cmp"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/internal/client"
)

// BenchmarkManyNodes has 32 nodes create files, one call each, in folders of their own.
func BenchmarkManyNodes(b *testing.B) {
	const count, filesEach = 32, 20_000
	c, ctx := newCluster(b, clusterOptions{size: "16G", onImage: true, timeout: time.Hour}), b.Context()
	nodes, dirs := make([]*client.Client, count), make([]client.Ino, count)
	for i := range nodes {
		nodes[i] = c.join(client.Options{CacheBytes: 16 << 20})
		dir, err := nodes[i].Make(ctx, client.Caller{}, client.Root, fmt.Sprint(i), client.Spec{Mode: syscall.S_IFDIR | 0o755})
		c.must(err)
		dirs[i] = dir.Ino
	}
	status := func() client.Status {
		s, err := nodes[0].Status(ctx)
		c.must(err)
		return s
	}
	before, stalls, done := status(), make([]float64, count), make(chan error)
	var workers errgroup.Group
	for i, n := range nodes {
		workers.Go(func() (err error) {
			for f := 0; f < filesEach && err == nil; f++ {
				stalls[i] = max(stalls[i], milliseconds(func() { _, err = n.Make(ctx, client.Caller{}, dirs[i], benchName(f), client.Spec{Mode: 0o644}) }))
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
	for _, n := range slices.Backward(nodes) {
		c.must(n.Close(ctx))
	}
	b.ReportMetric(count*filesEach/took.Seconds(), "files/s")
	b.ReportMetric(count*filesEach/float64(after.Requests-before.Requests-looks), "creates/request")
	b.ReportMetric(float64(depth), "deepest-level0")
	b.ReportMetric(slices.Max(stalls), "longest-call-ms")
	b.ReportMetric(0, "ns/op")
}
