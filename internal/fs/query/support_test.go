package query_test

import (
	"errors"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
)

const block = blockdev.BlockSize

var root inode.Caller

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A pathFS has the helpers of this package's tests.
type pathFS struct{ testvol.PathFS }

func newPathFS(n *testvol.Node, t *testing.T) pathFS { return pathFS{testvol.PathFS{Node: n, T: t}} }

func twoNodes(t *testing.T, config string) (*testvol.Cluster, pathFS, pathFS) {
	c, a, b := testvol.TwoNodes(t, config)
	return c, pathFS{a}, pathFS{b}
}

func finish(t *testing.T, c *testvol.Cluster) {
	t.Helper()
	c.Stop()
	testcheck.Volume(t, c.Volume())
}

func wantErr(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
