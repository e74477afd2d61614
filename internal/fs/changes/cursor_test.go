package changes_test

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A change that lands behind a cursor would never be seen.
func TestCursorMissesNothingWhileNodesWrite(t *testing.T) {
	c := testvol.New(t, 16, 4)
	nodes := []*testvol.Node{c.Join(), c.Join(), c.Join()}
	const each = 100
	made := make(chan format.Ino, len(nodes)*each)
	var wg sync.WaitGroup
	defer wg.Wait()
	for i, n := range nodes {
		wg.Go(func() {
			dir, err := n.Make(t.Context(), format.RootIno, fmt.Sprint(i), fs.Spec{Mode: uint32(format.Directory)})
			for j := range each {
				a, makeErr := n.Make(t.Context(), dir.Ino, fmt.Sprint(j), fs.Spec{})
				if j%10 == 9 {
					err = errors.Join(err, n.Node.Commits.Sync(t.Context()))
				}
				if i == 0 && j == each/2 {
					c.Elections.Depose()
				}
				made <- a.Ino
				err = errors.Join(err, makeErr)
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	seen, q := map[format.Ino]bool{}, changes.Query{Data: true, Limit: 1000, NoPaths: true}
	for round, due := 0, 0; due < cap(made); round++ {
		finished := []format.Ino{<-made}
		for len(made) > 0 {
			finished = append(finished, <-made)
		}
		page, err := nodes[round%3].Query().Changes(t.Context(), q)
		must(t, err)
		for _, change := range page.Changes {
			seen[change.Ino] = true
		}
		if i := slices.IndexFunc(finished, func(ino format.Ino) bool { return !seen[ino] }); i >= 0 {
			t.Fatalf("inode %d was made before the query, and is not in its answer", finished[i])
		}
		q.After, due = page.Next, due+len(finished)
	}
	wg.Wait()
	finish(t, c)
}

func TestCursorsExpire(t *testing.T) {
	c, ctx := testvol.New(t, 16, 4), t.Context()
	n := c.Join()
	after := func(cursor changes.Cursor, limit int) (changes.Page, error) {
		return n.Query().Changes(ctx, changes.Query{After: cursor, Limit: limit})
	}
	create(t, n, "kept")
	create(t, n, "gone")
	old, err := after(changes.Cursor{}, 10)
	must(t, err)
	must(t, n.Unlink(ctx, format.RootIno, "gone"))
	must(t, n.Files.Sweep(ctx))
	recent, err := after(old.Next, 10)
	must(t, err)
	if !slices.ContainsFunc(recent.Changes, func(c changes.Change) bool { return c.Deleted && c.Path == "gone" }) {
		t.Fatalf("no deletion in %+v", recent.Changes)
	}

	must(t, n.StoreConfig(ctx, []byte("[index]\nkeep_deletions = \"1s\"\n")))
	testvol.Await(t, "the cursor to expire", func() bool {
		must(t, n.Files.Sweep(ctx))
		_, err := after(old.Next, 10)
		return errors.Is(err, changes.ErrCursorExpired)
	})
	_, err = after(recent.Next, 10)
	must(t, err)
	// A reader that starts now passes old entries, but has missed no deletion.
	first, err := after(changes.Cursor{}, 1)
	must(t, err)
	if rest, err := after(first.Next, 10); err != nil || len(rest.Changes) != 1 {
		t.Fatalf("the rest of a new listing: %+v, %v", rest, err)
	}
	finish(t, c)
}
