package tests

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/client"
)

// inTwoFolders times two workers, each with its own folder and half of the files.
func inTwoFolders(c *cluster, files int, work func(folder string, count int) error) float64 {
	return perSecond(files, func() {
		var workers errgroup.Group
		for w := range 2 {
			workers.Go(func() error { return work(fmt.Sprintf("w%d", w), files/2) })
		}
		c.must(workers.Wait())
	})
}

func mdtestName(i int) string { return fmt.Sprintf("file.%08d", i) }

func createLocally(dir string, count int) error {
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	for i := range count {
		fd, err := syscall.Open(dir+"/"+mdtestName(i), syscall.O_WRONLY|syscall.O_CREAT|syscall.O_EXCL, 0o644)
		if err != nil {
			return err
		}
		syscall.Close(fd)
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.Sync()
}

func createInBatches(ctx context.Context, n *client.Client, folder string, count int) error {
	if err := n.Mkdir(ctx, folder, 0o755); err != nil {
		return err
	}
	var batch []client.NewFile
	for i := range count {
		if batch = append(batch, client.NewFile{Name: mdtestName(i), Mode: 0o644}); len(batch) < 1024 && i < count-1 {
			continue
		}
		if _, err := n.MakeBatch(ctx, folder, batch); err != nil {
			return err
		}
		batch = batch[:0]
	}
	return n.Sync(ctx)
}

// BenchmarkBatchedCreates compares durable, indexed creates with a plain loop on the local disk.
func BenchmarkBatchedCreates(b *testing.B) {
	files := 200_000
	if testing.Short() {
		files = 10_000
	}
	c := newCluster(b, clusterOptions{size: "8G", onImage: true, timeout: time.Hour})
	n := c.join(client.Options{})
	batched := inTwoFolders(c, files, func(folder string, count int) error { return createInBatches(b.Context(), n, folder, count) })
	c.must(n.Close(b.Context()))
	local := inTwoFolders(c, files, func(folder string, count int) error { return createLocally(c.path(folder), count) })
	b.ReportMetric(batched, "files/s")
	b.ReportMetric(local, "local-files/s")
	b.ReportMetric(batched/local, "batched/local")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkCopyToolchain compares scoutctl cp into a volume with cp -a onto the
// local disk, each with its sync. It reports the medians of five rounds.
func BenchmarkCopyToolchain(b *testing.B) {
	c := newCluster(b, clusterOptions{size: "8G", onImage: true, timeout: time.Hour})
	c.mount("a")
	c.sh(`tar -cC "$1" . | wc -c`, goroot) // both read it from memory
	var ours, local []float64
	for round := range 5 {
		seconds := func(script string) float64 {
			return 1 / perSecond(1, func() { c.sh(script, goroot+"/", strconv.Itoa(round)) })
		}
		ours = append(ours, seconds(`scoutctl cp "$1" "a/$2"; scoutctl sync a`))
		local = append(local, seconds(`cp -a "$1" "local$2"; sync`))
	}
	b.Logf("seconds: scoutctl %.2f, cp -a %.2f", ours, local)
	slices.Sort(ours)
	slices.Sort(local)
	b.ReportMetric(ours[2], "scoutctl-s")
	b.ReportMetric(local[2], "cp-a-s")
	b.ReportMetric(ours[2]/local[2], "scoutctl/cp-a")
	b.ReportMetric(0, "ns/op")
}
