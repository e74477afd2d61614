package changes_test

import (
	"strings"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestLongPathsEndAPageOfChanges(t *testing.T) {
	n, ctx := testvol.New(t, 16, 16).Join(), t.Context()
	const depth = 300
	name, dir := strings.Repeat("n", format.MaxName), format.RootIno
	owed := map[format.Ino]int{}
	for level := range depth {
		a, err := n.Make(ctx, dir, name, fs.Spec{Mode: syscall.S_IFDIR | 0o755})
		must(t, err)
		dir, owed[a.Ino] = a.Ino, level
	}
	for page := (changes.Page{More: true}); page.More; {
		var err error
		page, err = n.As(inode.Caller{UID: 7}).Query().Changes(ctx, changes.Query{After: page.Next, Limit: 10000})
		must(t, err)
		size := 0
		for _, c := range page.Changes {
			level, isOwed := owed[c.Ino]
			if c.Ino != format.RootIno && (!isOwed || c.Path != strings.Repeat(name+"/", level)+name) {
				t.Fatalf("inode %d comes twice, or with a wrong path of %d bytes", c.Ino, len(c.Path))
			}
			size += len(c.Path)
			delete(owed, c.Ino)
		}
		if size > 3<<20 {
			t.Fatalf("a page has %d bytes of paths", size)
		}
	}
	if len(owed) > 0 {
		t.Errorf("%d directories were missed", len(owed))
	}

	paths, err := n.Query().Paths(ctx, []format.Ino{dir})
	must(t, err)
	whole := strings.Repeat(name+"/", depth-1) + name
	for _, limit := range []int{0, 1, 255, 256, 257, len(whole), len(whole) + 1} {
		if got := paths[0].Tail(limit); got != whole[max(0, len(whole)-limit):] {
			t.Errorf("the last %d bytes are %d wrong ones", limit, len(got))
		}
	}
}
