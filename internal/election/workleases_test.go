package election

import (
	"errors"
	"testing"
	"time"
)

func acquire(t *testing.T, c Coordinator, name string) (release func()) {
	t.Helper()
	eventually(t, "the work lease is granted", func() bool {
		release, _ = c.AcquireWorkLease(t.Context(), name)
		return release != nil
	})
	return release
}

func wantLeased(t *testing.T, c Coordinator, name string) {
	t.Helper()
	if _, err := c.AcquireWorkLease(t.Context(), name); !errors.Is(err, ErrWorkLeased) {
		t.Fatalf("leasing another's %s: %v", name, err)
	}
}

func TestAWorkLeaseIsOneNodesUntilReleased(t *testing.T) {
	everyBackend(t, func(t *testing.T, join func() Coordinator) {
		a, b := join(), join()
		first, second := acquire(t, a, "x"), acquire(t, a, "x")
		acquire(t, b, "y")
		first()
		first()
		wantLeased(t, b, "x")
		second()
		acquire(t, b, "x")
		wantLeased(t, a, "x")
		must(t, b.Close())
		acquire(t, a, "y")
	})
}

func TestWorkLeasesOutliveEtcdsDataButNotTheirNode(t *testing.T) {
	t.Parallel()
	o := Options{stateDir: t.TempDir(), ttl: time.Second}
	host, a, b := open(t, o), open(t, o), open(t, o)
	acquire(t, a, "x")
	must(t, host.Close()) // the next host starts with no data
	eventually(t, "the work lease is back", func() bool {
		held, err := b.etcd.get(t.Context(), b.prefix+"claims/x")
		return err == nil && string(held.value) == a.token
	})
	a.workLeases.stop() // as if it had died
	acquire(t, b, "x")
}
