package lock

import (
	"slices"
	"testing"
)

// requests returns how many a node makes to use some keys, one after another.
func (w *world) requests(node int, m Mode, ids ...uint64) int {
	before := w.seen["request"]
	for _, id := range ids {
		w.nodes[node].addUser(Request{Key{9, id}, m})
		w.settle()
	}
	return w.seen["request"] - before
}

func TestGrantsAreWide(t *testing.T) {
	w := newWorld(t, 0, 2, 100)
	if n := w.requests(0, Write, 5, 0, RangeSize-1, RangeSize, RangeSize+7) + w.requests(0, Read, 6); n != 2 {
		t.Errorf("two free ranges took %d requests", n)
	}
	if n := w.requests(1, Read, 100, 200, 300) + w.requests(0, Read, 100, 200, 300); n != 1 {
		t.Errorf("a second reader took %d requests", n)
	}
}

func TestNeighboursStopFighting(t *testing.T) {
	w := newWorld(t, 0, 2, 100)
	total := 0
	for range 20 {
		total += w.requests(0, Write, 1) + w.requests(1, Write, 2)
	}
	if total != 2 {
		t.Errorf("two writers of neighbouring keys made %d requests", total)
	}
	w.nodes[0].cache.Age()
	w.nodes[0].cache.Age()
	if n := w.requests(0, Write, 3) + w.requests(1, Write, 2); n != 1 {
		t.Errorf("a key went with its neighbour: %d requests", n)
	}
	w.nodes[0].cache.Age()
	w.nodes[0].cache.Age()
	if n := w.requests(1, Write, 500, 1, 3); n != 1 {
		t.Errorf("keys that have aged took %d requests to move", n)
	}
}

func TestRangesAreLimited(t *testing.T) {
	w := newWorld(t, 0, 1, 3)
	for i := range uint64(20) {
		w.requests(0, Write, i*RangeSize, 0)
	}
	if held := len(w.table.Held(0)); held != 3 || w.seen["request"] != 20 {
		t.Errorf("%d ranges held after %d requests", held, w.seen["request"])
	}
}

type grantLog []Owner

func (g *grantLog) Grant(to Owner, _ Request, _ RangeRights) { *g = append(*g, to) }
func (*grantLog) Revoke(Owner, Request)                      {}

func TestWaitersAreServedInOrder(t *testing.T) {
	var got grantLog
	table := NewTable(&got)
	for owner, m := range []Mode{Read, Write, Read, Concurrent} {
		table.Request(Owner(owner), Request{Mode: m})
	}
	if len(got) > 0 {
		t.Fatal("a grant before Resume")
	}
	table.Resume()
	want := grantLog{0, 1, 2, 3}
	for i, owner := range want {
		if !slices.Equal(got, want[:i+1]) {
			t.Fatalf("granted to %v, want %v", got, want[:i+1])
		}
		table.Reset(owner, nil)
	}
}
