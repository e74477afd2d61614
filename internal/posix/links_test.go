package posix_test

import (
	"fmt"
	"testing"

	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestSearchesReadEachOfManyLinksOnce(t *testing.T) {
	c := testvol.New(t, 32, 8)
	c.Options.CacheBytes = 64 << 20
	n := tenant{c.Join(), t}
	const count = 20_000 // several pages
	n.mkdir("d", "e")
	must(t, n.add(root, "e/file", 0))
	dir, file := n.ino("d"), n.ino("e/file")
	must(t, n.SetXattr(t.Context(), root, file, "user.x", nil, 0))
	for i := range count {
		_, err := n.Link(t.Context(), file, dir, fmt.Sprint(i))
		must(t, err)
	}
	wantRead := func(what string, most uint64, work func()) {
		t.Helper()
		before := n.LinksRead()
		work()
		if read := n.LinksRead() - before; read > most {
			t.Errorf("%s read %d back references of %d", what, read, count)
		}
	}

	q := posix.Search{Filter: posix.Filter{Xattrs: []posix.XattrTest{{Name: "user.x"}}}}
	if candidates, err := n.Candidates(t.Context(), q, format.RootIno); err != nil || candidates != 1 {
		t.Fatalf("the search takes %d inodes from an index: %v", candidates, err)
	}
	wantRead("find", count+10, func() {
		if found := n.find(q); len(found) != count+1 || found[0] != "d/0" || found[count] != "e/file" {
			t.Errorf("found %d names", len(found))
		}
	})
	for _, first := range []string{"e/file", "e"} {
		wantRead("du from "+first, 0, func() {
			var reported []int
			must(t, n.Usage(t.Context(), posix.UsageQuery{Paths: []string{first, "d/1", "d/2", "d/3"}}, func(u *posix.Usage) error {
				reported = append(reported, u.Start)
				return nil
			}))
			if len(reported) != 1 || reported[0] != 0 {
				t.Errorf("du reported the paths %v", reported)
			}
		})
	}
}
