package query_test

import (
	"fmt"
	"testing"

	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestSearchesReadEachOfManyLinksOnce(t *testing.T) {
	c := testvol.New(t, 32, 8)
	c.Options.CacheBytes = 64 << 20
	n := newPathFS(c.Join(), t)
	const count = 20_000 // several pages
	n.Mkdir("d", "e")
	must(t, n.Add(root, "e/file", 0))
	dir, file := n.Ino("d"), n.Ino("e/file")
	must(t, n.SetXattr(t.Context(), file, "user.x", nil, 0))
	for i := range count {
		_, err := n.Link(t.Context(), file, dir, fmt.Sprint(i))
		must(t, err)
	}
	wantRead := func(what string, most uint64, work func()) {
		t.Helper()
		before := query.LinksRead()
		work()
		if read := query.LinksRead() - before; read > most {
			t.Errorf("%s read %d back references of %d", what, read, count)
		}
	}

	q := query.Search{Filter: query.Filter{Xattrs: []query.XattrTest{{Name: "user.x"}}}}
	if candidates, err := n.Query().Candidates(t.Context(), q, format.RootIno); err != nil || candidates != 1 {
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
			must(t, n.Query().Usage(t.Context(), query.UsageQuery{Paths: []string{first, "d/1", "d/2", "d/3"}}, func(u *query.Usage) error {
				reported = append(reported, u.Start)
				return nil
			}))
			if len(reported) != 1 || reported[0] != 0 {
				t.Errorf("du reported the paths %v", reported)
			}
		})
	}
}
