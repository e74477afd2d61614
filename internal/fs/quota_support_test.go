package fs_test

import (
	"errors"
	"testing"

	"github.com/scout-archive/scout/internal/testkit/testvol"
)

// A tenant has the helpers of this package's tests.
type tenant struct{ testvol.PathFS }

func newTenant(n *testvol.Node, t *testing.T) tenant { return tenant{testvol.PathFS{Node: n, T: t}} }

func twoTenants(t *testing.T, config string) (*testvol.Cluster, tenant, tenant) {
	c, a, b := testvol.TwoNodes(t, config)
	return c, tenant{a}, tenant{b}
}

func wantErr(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
