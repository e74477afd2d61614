package query_test

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// BenchmarkManyLinks takes one file through all that meets each of its names.
// The cost of a name must not grow with their number.
func BenchmarkManyLinks(b *testing.B) {
	for _, count := range []int{20_000, 160_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			for b.Loop() {
				benchLinks(b, count)
			}
		})
	}
}

func benchLinks(b *testing.B, count int) {
	c, ctx := testvol.New(b, 512, 16), b.Context()
	c.Options.CacheBytes = 64 << 20
	n := c.Join()
	dir, err := n.Make(ctx, format.RootIno, "d", fs.Spec{Mode: syscall.S_IFDIR | 0o755})
	must(b, err)
	file, err := n.Make(ctx, format.RootIno, "file", fs.Spec{Mode: 0o644})
	must(b, err)
	must(b, n.SetXattr(ctx, file.Ino, "user.x", nil, 0))
	paths := make([]string, count)
	for i := range paths {
		paths[i] = fmt.Sprint("d/", i)
	}
	timed := func(what string, work func() error) {
		began := time.Now()
		must(b, work())
		b.ReportMetric(float64(time.Since(began).Nanoseconds())/float64(count), what+"-ns/name")
	}
	eachName := func(what string, work func(name string) error) {
		timed(what, func() error {
			for _, p := range paths {
				if err := work(p[len("d/"):]); err != nil {
					return err
				}
			}
			return n.Node.Commits.Sync(ctx)
		})
	}
	du := func(paths ...string) func() error {
		return func() error {
			return n.Query().Usage(ctx, query.UsageQuery{Paths: paths}, func(*query.Usage) error { return nil })
		}
	}
	eachName("link", func(name string) error {
		_, err := n.Link(ctx, file.Ino, dir.Ino, name)
		return err
	})
	eachName("rename", func(name string) error {
		return n.Rename(ctx, inode.Place{Dir: dir.Ino, Name: name}, inode.Place{Dir: dir.Ino, Name: name + "'"}, fs.RenameReplace)
	})
	for i := range paths {
		paths[i] += "'"
	}
	timed("find", func() error {
		return n.Query().Find(ctx, query.Search{Filter: query.Filter{Xattrs: []query.XattrTest{{Name: "user.x"}}}}, func(*query.Found) error { return nil })
	})
	timed("du", du("."))
	timed("du-of-200", du(paths[:200]...))
	timed("record", func() error {
		_, err := n.Catalog.Backup.Records(ctx, backup.Progress{}, 10)
		return err
	})
	c.Stop()
	timed("check", func() error {
		testcheck.Volume(b, c.Volume())
		return nil
	})
	n = c.Join()
	eachName("unlink", func(name string) error { return n.Unlink(ctx, dir.Ino, name) })
	timed("changes", func() error {
		_, err := n.Query().Changes(ctx, changes.Query{Limit: 10})
		return err
	})
	c.Stop()
}
