package changes_test

import (
	"errors"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func finish(t *testing.T, c *testvol.Cluster) {
	t.Helper()
	c.Stop()
	testcheck.Volume(t, c.Volume())
}

func create(t testing.TB, n *testvol.Node, name string) format.Ino {
	t.Helper()
	a, err := n.Make(t.Context(), format.RootIno, name, fs.Spec{Mode: 0o644})
	must(t, err)
	return a.Ino
}

// untilFull returns how often add succeeds before it gives ENOSPC.
func untilFull(t *testing.T, add func(i int) error) int {
	t.Helper()
	for i := range 100000 {
		if err := add(i); errors.Is(err, syscall.ENOSPC) {
			return i
		} else {
			must(t, err)
		}
	}
	t.Fatal("the volume never fills")
	return 0
}
