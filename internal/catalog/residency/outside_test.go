package residency_test

import (
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/testkit/testvol"
)

// An outside agent may have written the file itself, and so never have read it.
func TestAVersionHeldOutsideIsNotOverwrittenInPlace(t *testing.T) {
	c, ctx := testvol.New(t, 16, 64), t.Context()
	n := c.Join()
	a, err := n.Make(ctx, 1, "f", fs.Spec{Mode: 0o644})
	must(t, err)
	_, err = n.Write(ctx, a.Ino, []byte("old"), 0, fs.WriteOptions{})
	must(t, err)
	held, err := n.Stat(ctx, a.Ino)
	must(t, err)
	must(t, n.Catalog.Residency.ReleaseOutside(ctx, a.Ino, held.DataVersion))
	must(t, n.Catalog.Residency.Stage(ctx, a.Ino, held.DataVersion, []byte("old"), 0))
	must(t, n.Node.Commits.Sync(ctx))
	_, err = n.Write(ctx, a.Ino, []byte("new"), 0, fs.WriteOptions{})
	must(t, err)
	n.Crash()
	if a, err = c.Join().Stat(ctx, a.Ino); err != nil || a.DataVersion == held.DataVersion {
		t.Fatalf("after the crash it is at version %d, which the agent holds; error %v", a.DataVersion, err)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
