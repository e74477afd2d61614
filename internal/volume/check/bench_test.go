package check_test

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/check"
)

// BenchmarkMillionFiles checks a million files of one extent each, in a thousand directories.
func BenchmarkMillionFiles(b *testing.B) {
	c, ctx := testvol.New(b, 1<<10, 8<<10), b.Context()
	n := c.Join()
	for d := range 1000 {
		dir := must(n.Make(ctx, root, fmt.Sprint(d), fs.Spec{Mode: syscall.S_IFDIR | 0o755}))
		for i := range 1000 {
			a := must(n.Make(ctx, dir.Ino, fmt.Sprint("file-", i), fs.Spec{Mode: 0o644}))
			ok(b, n.Allocate(ctx, a.Ino, fs.Allocation{Length: 1}))
		}
	}
	c.Stop()
	for b.Loop() {
		if sum, err := check.Run(ctx, c.Volume(), check.Options{}); err != nil || sum.Problems > 0 || sum.Inodes != 1_001_001 {
			b.Fatalf("%+v, error %v", sum, err)
		}
	}
}
