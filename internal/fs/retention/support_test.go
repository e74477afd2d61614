package retention_test

import (
	"errors"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/retention"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/units"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

const day, year = units.Day, units.Year

// A site is a volume whose hosts have clocks that the test moves.
type site struct {
	*testing.T
	cluster *testvol.Cluster
	time    *testvol.Clock
}

// A host is a node of a site.
type host struct {
	testvol.PathFS
	retention.Control
	clock *testvol.Clock
}

func newSite(t *testing.T) *site {
	t.Parallel()
	return &site{T: t, cluster: testvol.New(t, 8, 8), time: testvol.NewClock(time.Now().Truncate(time.Second))}
}

// join adds a node whose wall clock is wrong by some time.
func (s *site) join(wrongBy time.Duration) host {
	clock := s.time.Another()
	clock.SetWrongBy(wrongBy)
	s.cluster.Clock = clock
	n := s.cluster.Join()
	h := host{testvol.PathFS{Node: n, T: s.T}, retention.NewControl(n.Inodes), clock}
	h.pass(0)
	return h
}

func (s *site) finish() {
	s.Helper()
	s.cluster.Stop()
	testcheck.Volume(s.T, s.cluster.Volume())
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func errorOf[T any](_ T, err error) error { return err }

// pass lets time pass, and has the host, if it leads, do at once what its jobs would do before and after.
func (h host) pass(d time.Duration) {
	h.T.Helper()
	ctx, keeper := h.T.Context(), h.Files.Retention
	for _, step := range []time.Duration{0, d} {
		h.clock.Pass(step)
		must(h.T, h.Node.Node.Leader.SyncAll(ctx))
		if h.Node.Node.Candidate.Leading() {
			must(h.T, errors.Join(keeper.Tick(ctx), keeper.Expire(ctx), keeper.RetainNamespaces(ctx)))
		}
	}
}

func (h host) add(paths ...string) {
	h.T.Helper()
	for _, p := range paths {
		must(h.T, h.Add(inode.Caller{}, p, 1))
	}
}

func (h host) retainFor(p string, period time.Duration) error {
	until, err := h.EndAfter(h.T.Context(), period)
	if err != nil {
		return err
	}
	return errorOf(h.Retain(h.T.Context(), h.Ino(p), until))
}

func (h host) hold(p string)   { h.T.Helper(); must(h.T, errorOf(h.Hold(h.T.Context(), h.Ino(p)))) }
func (h host) unhold(p string) { h.T.Helper(); must(h.T, errorOf(h.Unhold(h.T.Context(), h.Ino(p)))) }

func (h host) retention(p string) format.Retention {
	h.T.Helper()
	a, err := h.Stat(h.T.Context(), h.Ino(p))
	must(h.T, err)
	return a.Retention
}

func (h host) wantRetained(want bool, paths ...string) {
	h.T.Helper()
	for _, p := range paths {
		if got := h.retention(p); got.Retained != want {
			h.T.Fatalf("after %v, %s has %+v", h.clock.Monotonic(), p, got)
		}
	}
}

func wantRefused(t *testing.T, what string, err error) {
	t.Helper()
	if _, retained := errors.AsType[inode.RetainedError](err); !retained || !errors.Is(err, syscall.EPERM) {
		t.Errorf("%s gives %v", what, err)
	}
}

func (h host) expiry() (e inode.Expiry) {
	h.T.Helper()
	must(h.T, h.Node.Node.ReadAfterBarrier(h.T.Context(), func(snap node.Snapshot) (err error) {
		e, err = inode.ReadExpiry(snap)
		return err
	}))
	return e
}
