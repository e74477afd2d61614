package tests

import (
	"context"
	"fmt"
	"log/slog"
	"os"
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

func createLocally(dir string, count int) error {
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	for i := range count {
		fd, err := syscall.Open(dir+"/f"+strconv.Itoa(i), syscall.O_WRONLY|syscall.O_CREAT|syscall.O_EXCL, 0o644)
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
	dir, err := n.Make(ctx, client.Caller{}, client.Root, folder, client.Spec{Mode: syscall.S_IFDIR | 0o755})
	if err != nil {
		return err
	}
	var batch []client.NewFile
	for i := range count {
		if batch = append(batch, client.NewFile{Name: "f" + strconv.Itoa(i), Spec: client.Spec{Mode: 0o644}}); len(batch) < 1024 && i < count-1 {
			continue
		}
		for _, made := range n.MakeBatch(ctx, client.Caller{}, dir.Ino, batch) {
			if made.Err != nil {
				return made.Err
			}
		}
		batch = batch[:0]
	}
	return n.Sync(ctx)
}

// BenchmarkBatchedCreates compares durable, indexed creates with a plain loop on the local disk.
func BenchmarkBatchedCreates(b *testing.B) {
	const files = 200_000
	c := newCluster(b, clusterOptions{size: "8G", onImage: true, timeout: time.Hour})
	b.Setenv("SCOUT_STATE_DIR", c.path("state"))
	n, err := client.Join(b.Context(), c.image, client.Options{Log: slog.New(slog.DiscardHandler)})
	c.must(err)
	batched := inTwoFolders(c, files, func(folder string, count int) error { return createInBatches(b.Context(), n, folder, count) })
	c.must(n.Close(b.Context()))
	local := inTwoFolders(c, files, func(folder string, count int) error { return createLocally(c.path(folder), count) })
	b.ReportMetric(batched, "files/s")
	b.ReportMetric(local, "local-files/s")
	b.ReportMetric(batched/local, "batched/local")
	b.ReportMetric(0, "ns/op")
}
