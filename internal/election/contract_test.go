package election

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// everyBackend runs a test on each kind of Coordinator.
func everyBackend(t *testing.T, test func(t *testing.T, join func() Coordinator)) {
	t.Parallel()
	const ttl = 5 * time.Second // a busy machine must not cost the leader its key
	t.Run("local", func(t *testing.T) { test(t, NewLocal().Join) })
	t.Run("embedded", func(t *testing.T) {
		o := Options{stateDir: t.TempDir(), ttl: ttl}
		open(t, o) // the host, which stays
		test(t, func() Coordinator { return open(t, o) })
	})
	t.Run("external", func(t *testing.T) {
		o := Options{Endpoints: endpoints(startEtcd(t, 1, "http")), ttl: ttl}
		test(t, func() Coordinator { return open(t, o) })
	})
}

func TestOneWinner(t *testing.T) {
	everyBackend(t, func(t *testing.T, join func() Coordinator) {
		nodes := []Coordinator{join(), join(), join(), join()}
		for range 5 {
			leaders, leaderships := make([]string, len(nodes)), make([]Leadership, len(nodes))
			var wg sync.WaitGroup
			for i, c := range nodes {
				wg.Go(func() { leaders[i], leaderships[i] = elect(t, c, fmt.Sprint(i)) })
			}
			wg.Wait()
			for i, won := range leaderships {
				if leaders[i] != leaders[0] || (won != nil) != (leaders[i] == fmt.Sprint(i)) {
					t.Fatalf("leaders %q, leaderships %v", leaders, leaderships)
				}
			}
			won := leaderships[leaders[0][0]-'0']
			eventually(t, "the leadership is valid", won.Valid)
			won.Resign()
			won.Resign()
			if won.Valid() || !lost(won) {
				t.Fatal("the leadership outlived Resign")
			}
		}
	})
}

func TestCloseDropsTheLeadership(t *testing.T) {
	everyBackend(t, func(t *testing.T, join func() Coordinator) {
		a, b, bystander := join(), join(), join()
		if a.ID() != b.ID() || a.ID() == "" {
			t.Errorf("ids are %q and %q", a.ID(), b.ID())
		}
		won := win(t, a, "a")
		wantLeader(t, a, "a")
		must(t, bystander.Close())
		wantLeader(t, b, "a")
		must(t, a.Close())
		if _, _, err := a.Elect(t.Context(), "a"); err == nil || won.Valid() || !lost(won) {
			t.Fatal("a closed coordinator is still in the running")
		}
		win(t, b, "b")
	})
}

func TestReserve(t *testing.T) {
	everyBackend(t, func(t *testing.T, join func() Coordinator) {
		a, b := join(), join()
		try := func(c Coordinator, name, owner string, replace func([]byte) bool, want bool) {
			t.Helper()
			if got, err := c.Reserve(t.Context(), name, []byte(owner), replace); err != nil || got != want {
				t.Fatalf("%s reserves %s: got %v, %v", owner, name, got, err)
			}
		}
		is := func(owner string) func([]byte) bool { return func(old []byte) bool { return string(old) == owner } }
		try(a, "slot", "a", nil, true)
		try(a, "slot", "a", nil, true)
		try(b, "slot", "b", nil, false)
		try(b, "slot", "b", is("c"), false)
		try(b, "leader", "b", nil, true)
		try(b, "slot", "b", is("a"), true)
		try(a, "slot", "a", func([]byte) bool {
			try(b, "slot", "c", is("b"), true)
			return true
		}, false)
		win(t, a, "a")

		var winners atomic.Int32
		var wg sync.WaitGroup
		for i := range 8 {
			wg.Go(func() {
				if got, _ := a.Reserve(t.Context(), "slot", []byte{byte(i)}, is("c")); got {
					winners.Add(1)
				}
			})
		}
		wg.Wait()
		if winners.Load() != 1 {
			t.Errorf("%d replaced one owner", winners.Load())
		}

		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		if got, err := a.Reserve(ctx, "late", []byte("a"), nil); got || err == nil {
			t.Errorf("after cancelling: got %v, %v", got, err)
		}
	})
}

func TestLocalDepose(t *testing.T) {
	local := NewLocal()
	old := win(t, local.Join(), "a")
	local.Depose()
	current := win(t, local.Join(), "b")
	old.Resign()
	if old.Valid() || !lost(old) || !current.Valid() {
		t.Fatal("the wrong leadership ended")
	}
}
