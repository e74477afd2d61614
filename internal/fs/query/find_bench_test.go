package query_test

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/fs/query/search"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// BenchmarkSearchAll times the tests that must look at every file.
func BenchmarkSearchAll(b *testing.B) {
	const folders, each = 300, 1000
	c := testvol.New(b, 256, 16)
	c.Options.CacheBytes = 48 << 20
	n, ctx, files := c.Join(), b.Context(), make([]fs.NewFile, each)
	for i := range files {
		files[i].Name = fmt.Sprintf("file%07d.dat", i)
	}
	for i := range folders {
		dir, err := n.Make(ctx, format.RootIno, fmt.Sprint(i), fs.Spec{Mode: syscall.S_IFDIR | 0o755})
		must(b, err)
		for _, made := range n.MakeBatch(ctx, dir.Ino, files) {
			must(b, made.Err)
		}
	}
	for name, filter := range map[string]query.Filter{"owner": {UIDs: []uint32{7}}, "name": {Names: []search.Glob{{Pattern: "*.c"}}}} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				must(b, n.Query().Find(ctx, query.Search{Filter: filter}, func(f *query.Found) error { return fmt.Errorf("found %q", f.Below) }))
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*folders*each), "ns/file")
		})
	}
}
