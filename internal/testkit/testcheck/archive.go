package testcheck

import (
	"context"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/catalog/trash"
	"github.com/scout-archive/scout/internal/volume/format"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Objects compares a repo's census and selections with what its records and references say.
// All changes must have been committed, and none may be made meanwhile.
func Objects(ctx context.Context, t testing.TB, c *catalog.Catalog, repo string) {
	t.Helper()
	got, err := c.Objects.Census(ctx, repo, ctx.Err)
	must(t, err)
	want, err := c.Objects.CensusByScan(ctx, repo, ctx.Err)
	must(t, err)
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("repo %s has the census\n%+v\nand a scan gives\n%+v", repo, got, want)
	}
	backups, _, err := c.Objects.MetadataBackups(ctx)
	must(t, err)
	chains := backups[repo]
	var damaged, unused, sparse []format.ObjectID
	must(t, c.Objects.EachAfter(ctx, repo, format.ObjectID{}, func(obj *format.Object) error {
		live := liveShare(ctx, t, c, obj)
		if obj.Degraded || obj.Lost {
			damaged = append(damaged, obj.ID)
		}
		inChain := obj.Image != format.ObjectID{} && (obj.Image == chains.Current.First || obj.Image == chains.Next.First)
		if live.Entries == 0 && !inChain {
			unused = append(unused, obj.ID)
		}
		if live.Entries > 0 && max(live.Bytes, obj.Live.Measured)*100 < obj.Size*51 {
			sparse = append(sparse, obj.ID)
		}
		return nil
	}))
	wantSelection(ctx, t, c, "damaged", objects.Damaged(repo), damaged)
	wantSelection(ctx, t, c, "unused", objects.Unused(repo, &chains), unused)
	wantSelection(ctx, t, c, "sparse", objects.Sparse(repo, 0.5), sparse)
}

// liveShare adds up an object's references, and compares its record with them.
func liveShare(ctx context.Context, t testing.TB, c *catalog.Catalog, obj *format.Object) (live format.LiveShare) {
	t.Helper()
	refs, err := c.Objects.Refs(ctx, obj.ID, 0, 1<<20)
	must(t, err)
	for _, ref := range slices.CompactFunc(refs, func(a, b format.Ref) bool { return a.Entry == b.Entry }) {
		live.Entries++
		live.Bytes += ref.Bytes
	}
	if obj.Indexed && (obj.Live.Entries != live.Entries || obj.Live.Bytes != live.Bytes) {
		t.Fatalf("object %s is recorded with %+v, and its references add up to %+v", obj.ID, obj.Live, live)
	}
	return live
}

// wantSelection lets a selection have more objects only while there is no complete index.
func wantSelection(ctx context.Context, t testing.TB, c *catalog.Catalog, name string, s objects.Selection, want []format.ObjectID) {
	t.Helper()
	indexed, err := c.Objects.IsIndexed(ctx)
	must(t, err)
	var got []format.ObjectID
	must(t, c.Objects.Each(ctx, s, func(obj *format.Object) error {
		if indexed || slices.Contains(want, obj.ID) {
			got = append(got, obj.ID)
		}
		return nil
	}))
	if !slices.Equal(got, want) {
		t.Fatalf("the %s objects are\n%v\nand a scan gives\n%v", name, got, want)
	}
}

// Trash compares searches of the trash with a list of all of it, for the path of each entry and for the
// directories above those. It returns how many of the searches passed fewer entries than there are.
func Trash(ctx context.Context, t testing.TB, c *catalog.Catalog) (narrowed int) {
	t.Helper()
	var all []trash.Entry
	must(t, c.Trash.List(ctx, func(page []trash.Entry) error {
		all = append(all, page...)
		return nil
	}))
	done := map[string]bool{}
	for _, e := range all {
		for p := e.Path; p != "" && !done[p]; p = p[:max(0, strings.LastIndexByte(p, '/'))] {
			done[p] = true
			if wantSearch(ctx, t, c, trash.Scope{Paths: []string{p}, Below: p != e.Path}, all) < len(all) {
				narrowed++
			}
		}
	}
	return narrowed
}

// wantSearch returns how many entries the search has passed.
func wantSearch(ctx context.Context, t testing.TB, c *catalog.Catalog, scope trash.Scope, all []trash.Entry) int {
	t.Helper()
	var found []trash.Entry
	must(t, c.Trash.Search(ctx, scope, func(page []trash.Entry) error {
		found = append(found, page...)
		return nil
	}))
	within := func(entries []trash.Entry) []trash.Entry {
		return slices.DeleteFunc(slices.Clone(entries), func(e trash.Entry) bool {
			return e.Path != scope.Paths[0] && (!scope.Below || !strings.HasPrefix(e.Path, scope.Paths[0]+"/"))
		})
	}
	if got, want := within(found), within(all); !reflect.DeepEqual(got, want) {
		t.Fatalf("a search for %+v gives\n%+v\nand the whole trash has\n%+v", scope, got, want)
	}
	return len(found)
}
