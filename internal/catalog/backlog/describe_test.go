package backlog_test

import (
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The agent knows a file by its description, so it must see a pin there.
func TestADescriptionHasTheAttributesOfStat(t *testing.T) {
	n, ctx := testvol.New(t, 16, 64).Join(), t.Context()
	a, err := n.Make(ctx, 1, "f", fs.Spec{Mode: 0o644})
	must(t, err)
	_, err = n.Write(ctx, a.Ino, []byte("data"), 0, fs.WriteOptions{})
	must(t, err)
	must(t, n.Tiering().SetPinned(ctx, a.Ino, true))
	want, err := n.Stat(ctx, a.Ino)
	must(t, err)
	found, err := n.Catalog.Backlog.Describe(ctx, []format.Ino{a.Ino})
	must(t, err)
	want.Epoch = 0
	if found[0].Attr != want || !want.Pinned {
		t.Fatalf("got  %+v\nwant %+v", found[0].Attr, want)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
