package query_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// One file in each range of locks needs as many locks as a thousand times more files.
func TestWalkingManyInodesKeepsFewLocks(t *testing.T) {
	_, a, b := twoNodes(t, "")
	const limit = 32
	b.Node.Node.Locks.LimitRanges(limit)
	before, files := b.Node.Node.Locks.Ranges(), testvol.Scale(250)
	for i := range files {
		_, err := a.Make(t.Context(), format.RootIno, fmt.Sprint(i), fs.Spec{})
		for n := 1; n < lock.RangeSize && err == nil; n++ {
			_, err = a.Node.Node.Numbers.Next(false)
		}
		must(t, err)
	}
	must(t, a.Leave())

	if found := b.find(query.Search{Attrs: true}); len(found) != files+1 {
		t.Fatalf("found %d names of %d", len(found), files+1)
	}
	must(t, b.Query().Usage(t.Context(), query.UsageQuery{Paths: []string{"."}}, func(*query.Usage) error { return nil }))
	if kept := b.Node.Node.Locks.Ranges(); kept > before+8 {
		t.Errorf("find and du left %d ranges of locks, from %d", kept, before)
	}

	most := 0
	entries, err := b.ReadDir(t.Context(), format.RootIno, 0, files)
	must(t, err)
	for _, e := range entries { // as a mount does for GNU find
		_, err := b.LookupEntry(t.Context(), format.RootIno, e)
		must(t, err)
		most = max(most, b.Node.Node.Locks.Ranges())
	}
	if most < limit || most > limit+limit/8 {
		t.Errorf("a walk of %d ranges kept up to %d, with a limit of %d", files, most, limit)
	}
}

// The writers never pause. Each must go on between any two pages, and the walk must still catch up.
func TestWalkingTheChangesAndWritingBothProgress(t *testing.T) {
	c, a, b := twoNodes(t, "")
	a.fill("old", 1000, nil)
	walker := c.Join()
	ctx, stop := context.WithCancel(t.Context())
	var writers errgroup.Group
	var written [2]atomic.Int64
	for i, n := range []pathFS{a, b} {
		n.fill(fmt.Sprint("w", i), 1, nil)
		ino := n.Ino(fmt.Sprint("w", i, "/0"))
		writers.Go(func() error {
			for ctx.Err() == nil {
				if _, err := n.Write(t.Context(), ino, []byte("x"), 0, fs.WriteOptions{Append: true}); err != nil {
					return err
				}
				written[i].Add(1)
			}
			return nil
		})
	}
	defer func() {
		stop()
		must(t, writers.Wait())
	}()

	seen := map[string]bool{}
	for page, pages := (changes.Page{More: true}), 0; page.More; pages++ {
		var err error
		page, err = walker.Query().Changes(t.Context(), changes.Query{After: page.Next, Limit: 50})
		must(t, err)
		for _, change := range page.Changes {
			seen[change.Path] = true
		}
		for i := range written {
			at := written[i].Load()
			testvol.Await(t, "a writer to go on", func() bool { return written[i].Load() > at })
		}
		if pages > 25 {
			t.Fatalf("after %d pages, the walk has not caught up", pages)
		}
	}
	if want := 1 + 1001 + 4; len(seen) != want {
		t.Errorf("the walk saw %d paths of %d", len(seen), want)
	}
}
