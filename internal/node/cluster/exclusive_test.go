package cluster_test

import (
	"context"
	"errors"
	"testing"

	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/testkit/testvol"
)

// The holder may be stuck on a hung path, and so never release it.
func TestWorkLeaseEndsWithItsNode(t *testing.T) {
	c := testvol.New(t, 16, 4)
	holding := c.Join().Node
	holder := cluster.NewView(holding, c.Elections.Join())
	other := cluster.NewView(c.Join().Node, c.Elections.Join())
	release, err := other.AcquireWorkLease(t.Context(), "work")
	if err != nil {
		t.Fatal(err)
	}
	release()
	if _, err := holder.AcquireWorkLease(t.Context(), "work"); err != nil {
		t.Fatal(err)
	}
	if _, err := other.AcquireWorkLease(t.Context(), "work"); !errors.Is(err, election.ErrWorkLeased) {
		t.Fatalf("a second work lease gives %v", err)
	}
	holding.Fail(context.Canceled)
	testvol.Await(t, "the failed node's work lease to go", func() bool {
		_, err := other.AcquireWorkLease(t.Context(), "work")
		return err == nil
	})
}
