package election

import (
	"errors"
	"testing"
	"time"
)

func claim(t *testing.T, c Coordinator, name string) (release func()) {
	t.Helper()
	eventually(t, "the claim is granted", func() bool {
		release, _ = c.AcquireWorkLease(t.Context(), name)
		return release != nil
	})
	return release
}

func wantClaimed(t *testing.T, c Coordinator, name string) {
	t.Helper()
	if _, err := c.AcquireWorkLease(t.Context(), name); !errors.Is(err, ErrWorkLeased) {
		t.Fatalf("claiming another's %s: %v", name, err)
	}
}

func TestAClaimIsOneNodesUntilReleased(t *testing.T) {
	everyBackend(t, func(t *testing.T, join func() Coordinator) {
		a, b := join(), join()
		first, second := claim(t, a, "x"), claim(t, a, "x")
		claim(t, b, "y")
		first()
		first()
		wantClaimed(t, b, "x")
		second()
		claim(t, b, "x")
		wantClaimed(t, a, "x")
		must(t, b.Close())
		claim(t, a, "y")
	})
}

func TestClaimsOutliveEtcdsDataButNotTheirNode(t *testing.T) {
	t.Parallel()
	o := Options{StateDir: t.TempDir(), TTL: time.Second}
	host, a, b := open(t, o), open(t, o), open(t, o)
	claim(t, a, "x")
	must(t, host.Close()) // the next host starts with no data
	eventually(t, "the claim is back", func() bool {
		held, err := b.etcd.get(t.Context(), b.prefix+"claims/x")
		return err == nil && string(held.value) == a.token
	})
	a.claims.stop() // as if it had died
	claim(t, b, "x")
}
