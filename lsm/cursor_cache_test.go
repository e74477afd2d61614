package lsm

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

// Keys that share a long prefix are read with the cursors that earlier reads left.
func TestNeighbouringReadsAgainstMap(t *testing.T) {
	const keys = 400
	key := func(n int) []byte { return fmt.Appendf(nil, "prefix %d/%03d", n/150, n) }
	for seed := range uint64(3) {
		h, random := newHarness(t, seed, tiny), rand.New(rand.NewPCG(seed, 1))
		at := 0
		for round := range 12 {
			var items []Item
			for n, gap := random.IntN(keys), 1+random.IntN(12); n < keys; n += 1 + random.IntN(gap) {
				items = append(items, Item{Key: key(n), Deleted: true})
				if random.IntN(3) > 0 {
					items[len(items)-1] = Item{Key: key(n), Value: h.noise(random.IntN(40))}
				}
			}
			h.commit(0, items)
			if round%4 == 3 {
				h.settle(tinyPolicy(seed))
			}
			v := h.version()
			for range 300 {
				at = (at + keys + random.IntN(12) - 4) % keys
				must(t, h.model.checkScan(h.store, v, key(at), key(min(keys, at+random.IntN(1<<random.IntN(9))))))
				must(t, h.model.checkGet(h.store, v, key(at+random.IntN(3))))
			}
			// A read within a scan must not move the cursors of that scan.
			seen := 0
			must(t, h.store.Scan(v, nil, nil, func(k, val []byte) bool {
				must(t, h.model.checkGet(h.store, v, key(random.IntN(keys))))
				if want, ok := h.model[string(k)]; !ok || want != string(val) {
					t.Fatalf("seed %d: the wrong value for %s", seed, k)
				}
				seen++
				return true
			}))
			if seen != len(h.model) {
				t.Fatalf("seed %d: scanned %d items of %d", seed, seen, len(h.model))
			}
		}
	}
}
