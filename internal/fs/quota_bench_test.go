package fs_test

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// newFiller returns a node, and a function that makes one more file under n, a thousand to a directory.
func newFiller(b *testing.B, config string) (*testvol.Node, func()) {
	c, ctx := testvol.New(b, 1<<10, 64), b.Context()
	c.Options.CacheBytes = 0
	n, folder := c.Join(), fs.Spec{Mode: syscall.S_IFDIR | 0o755}
	top, err := n.Make(ctx, format.RootIno, "n", folder)
	must(b, err)
	must(b, n.Files.Config.Apply(ctx, []byte(config)))
	dir, made := top, 0
	return n, func() {
		who := inode.Caller{UID: 7, GID: 7}
		if made%1000 == 0 {
			dir, err = n.As(who).Make(ctx, top.Ino, fmt.Sprint(made), folder)
		}
		made++
		if err == nil {
			_, err = n.As(who).Make(ctx, dir.Ino, fmt.Sprint(made), fs.Spec{Mode: 0o644})
		}
		if err != nil {
			b.Fatal(err)
		}
	}
}

// BenchmarkCreateUnderQuotas shows what three limits on each file add to its creation.
func BenchmarkCreateUnderQuotas(b *testing.B) {
	const limit = "\nmax_files = 100_000_000\n"
	for _, c := range []struct{ name, config string }{
		{"none", ""},
		{"three", "[namespace.n]\npath = 'n'" + limit + "[quota.user.7]" + limit + "[quota.group.7]" + limit},
	} {
		b.Run(c.name, func(b *testing.B) {
			_, create := newFiller(b, c.config)
			for b.Loop() {
				create()
			}
		})
	}
}

// BenchmarkTagging makes a namespace of a folder that holds files.
func BenchmarkTagging(b *testing.B) {
	const files = 200_000
	n, create := newFiller(b, "")
	for range files {
		create()
	}
	for b.Loop() {
		must(b, n.Files.Config.Apply(b.Context(), nil))
		must(b, n.Files.Config.Apply(b.Context(), []byte("[namespace.n]\npath = 'n'")))
	}
	b.ReportMetric(float64(b.N*files)/b.Elapsed().Seconds(), "files/s")
}
