package lsm

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"testing"
)

func FuzzBatch(f *testing.F) {
	f.Add([]byte(Batch(nil).Append([]Item{{Key: []byte("b"), Value: []byte("1")}, {Key: []byte("a"), Deleted: true}, {Key: []byte("b")}})))
	f.Fuzz(func(t *testing.T, p []byte) {
		items, err := Batch(p).Items()
		if err != nil || len(items) == 0 {
			return
		}
		if _, err := checkItems(items); err != nil {
			t.Fatalf("no segment would take the items: %v", err)
		}
		again, err := Batch(nil).Append(items).Items()
		if err != nil || fmt.Sprint(again) != fmt.Sprint(items) {
			t.Fatalf("%v came back as %v: %v", items, again, err)
		}
	})
}

func TestAnOverlayReadsAsIfItWereTheNewestSegment(t *testing.T) {
	const keys = 40
	for seed := range uint64(20) {
		h := newHarness(t, seed, tiny)
		h.commit(0, h.puts(0, keys/2, 5))
		h.commit(0, deletes(5, 10))
		v := h.version()
		overlays, models := []*Overlay{nil}, []model{maps.Clone(h.model)}
		for range 10 {
			from := h.rng.IntN(keys)
			items := slices.Concat(h.puts(from, from+h.rng.IntN(4), h.rng.IntN(3)), deletes(from+1, from+h.rng.IntN(5)))
			next, err := overlays[len(overlays)-1].With(Batch(nil).Append(items))
			must(t, err)
			for _, item := range items {
				h.model[string(item.Key)] = string(item.Value)
				if item.Deleted {
					delete(h.model, string(item.Key))
				}
			}
			overlays, models = append(overlays, next), append(models, maps.Clone(h.model))
		}
		for i, o := range overlays {
			for n := range keys {
				val, ok, err := o.Get(h.store, v, testKey(n))
				if want, has := models[i][string(testKey(n))]; err != nil || ok != has || string(val) != want {
					t.Fatalf("seed %d, overlay %d: key %d is %q, %v, %v", seed, i, n, val, ok, err)
				}
				h.compareScan(o, v, models[i], testKey(n), [][]byte{nil, testKey(n + 7)}[n%2], 1+h.rng.IntN(keys))
			}
		}
	}
}

func (h *harness) compareScan(o *Overlay, v *Version, m model, lo, hi []byte, limit int) {
	h.t.Helper()
	var got, want []string
	for _, key := range slices.Sorted(maps.Keys(m)) {
		if bytes.Compare([]byte(key), lo) >= 0 && before([]byte(key), hi) && len(want) < limit {
			want = append(want, key+m[key])
		}
	}
	must(h.t, o.Scan(h.store, v, lo, hi, func(key, val []byte) bool {
		got = append(got, string(key)+string(val))
		return len(got) < limit
	}))
	if !slices.Equal(got, want) {
		h.t.Fatalf("from %x to %x: got %q, want %q", lo, hi, got, want)
	}
}
