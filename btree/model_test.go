package btree

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/testkit/faulty"
)

var testVolume = blockdev.VolumeID{1}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// snapshot is a root and what it should hold.
type snapshot struct {
	root  Ref
	items map[string]string
}

// harness changes a tree and a map alike, and accounts for every place.
type harness struct {
	snapshot

	t       testing.TB
	rng     *rand.Rand
	disk    *faulty.Disk
	w       *Writer
	version uint64
	next    blockdev.BlockNo
	used    map[Location]bool
	free    []Location
	reuse   bool
}

func newHarness(t testing.TB, seed uint64) *harness {
	h := &harness{t: t, rng: rand.New(rand.NewPCG(seed, 0)), disk: faulty.NewDisk(1 << 30), used: map[Location]bool{}}
	h.items = map[string]string{}
	h.w = NewWriter(NewReader(h.disk.Attach(), testVolume, 1+int(seed%3)*20), Ref{})
	return h
}

func (h *harness) coldReader() *Reader { return NewReader(h.disk.Attach(), testVolume, 4) }

func testKey(n int) string { return fmt.Sprintf("%04d", n) + strings.Repeat("k", n*7%(maxKeyLen-3)) }

func (h *harness) put(key string) {
	val := bytes.Repeat([]byte{byte(h.rng.Uint32())}, []int{0, h.rng.IntN(maxValueLen), maxValueLen}[h.rng.IntN(3)])
	must(h.t, h.w.Put([]byte(key), val))
	h.items[key] = string(val)
	clear(val) // The tree must have taken a copy.
}

func (h *harness) remove(key string) {
	must(h.t, h.w.Delete([]byte(key)))
	delete(h.items, key)
}

func (h *harness) places() []Location {
	places := make([]Location, h.w.Dirty())
	for i := range places {
		if n := len(h.free); h.reuse && n > 0 {
			places[i], h.free = h.free[n-1], h.free[:n-1]
		} else {
			h.next++
			places[i] = Location{h.next, h.next + 1<<29}
		}
		h.used[places[i]] = true
	}
	return places
}

func (h *harness) flush() snapshot {
	h.version++
	root, freed, err := h.w.Flush(h.version, h.places())
	must(h.t, err)
	for _, p := range freed {
		if !h.used[p] {
			h.t.Fatalf("freed %v, which is not in use", p)
		}
		delete(h.used, p)
	}
	h.root, h.free = root, append(h.free, freed...)
	return snapshot{root, maps.Clone(h.items)}
}

// checkShape checks that the tree uses exactly the places not freed, and fills them.
func (h *harness) checkShape() (height uint8) {
	r, seen := h.coldReader(), map[Location]bool{}
	must(h.t, r.Walk(h.root, func(ref Ref) error {
		seen[Location{ref.At, ref.Copy}] = true
		n, err := r.load(ref)
		must(h.t, err)
		height = max(height, n.height)
		if ref != h.root && n.size() < minNodeSize {
			h.t.Fatalf("node of %d bytes", n.size())
		}
		return nil
	}))
	if !maps.Equal(seen, h.used) {
		h.t.Fatalf("the tree has %d nodes, but %d places are in use", len(seen), len(h.used))
	}
	return height
}

func (s snapshot) check(r *Reader, lo, hi []byte) error {
	var got, want []string
	for _, key := range slices.Sorted(maps.Keys(s.items)) {
		if key >= string(lo) && (hi == nil || key < string(hi)) {
			want = append(want, key, s.items[key])
		}
	}
	err := r.Scan(s.root, lo, hi, func(key, val []byte) error {
		got = append(got, string(key), string(val))
		return nil
	})
	if err != nil {
		return err
	}
	if !slices.Equal(got, want) {
		return fmt.Errorf("Scan(%q, %q) is wrong: %d items, want %d", lo, hi, len(got)/2, len(want)/2)
	}
	val, ok, err := r.Get(s.root, lo)
	if wantVal, wantOK := s.items[string(lo)]; err == nil && (ok != wantOK || string(val) != wantVal) {
		return fmt.Errorf("Get(%q) is wrong", lo)
	}
	return err
}

// checkSearches compares the Writer's searches with the map, for some keys from a number on.
func (h *harness) checkSearches(first int) {
	keys := slices.Sorted(maps.Keys(h.items))
	for n := first; n < first+50; n++ {
		i, present := slices.BinarySearch(keys, testKey(n))
		var got []string
		must(h.t, h.w.Ascend([]byte(testKey(n)), func(key, _ []byte) bool {
			got = append(got, string(key))
			return len(got) < 9
		}))
		if !slices.Equal(got, keys[i:min(i+9, len(keys))]) {
			h.t.Fatalf("Ascend from %d gave %q", n, got)
		}
		if !present {
			i--
		}
		key, val, ok, err := h.w.Floor([]byte(testKey(n)))
		if err != nil || ok != (i >= 0) || ok && (string(key) != keys[i] || string(val) != h.items[keys[i]]) {
			h.t.Fatalf("Floor of %d is %q: %v", n, key, err)
		}
	}
}

// A built tree obeys the rules of any other, and a Writer can go on from it.
func TestBuilder(t *testing.T) {
	for _, count := range []int{0, 1, 3, 5, 8, 13, 170, 230, 290, 2000} {
		h := newHarness(t, uint64(count))
		b := NewBuilder(h.w.r, 0, func() Location {
			h.next++
			location := Location{h.next, h.next + 1<<29}
			h.used[location] = true
			return location
		})
		for n := range count {
			h.items[testKey(n)] = strings.Repeat("v", h.rng.IntN(maxValueLen+1))
			must(t, b.Add([]byte(testKey(n)), []byte(h.items[testKey(n)])))
		}
		if count > 0 && b.Add([]byte(testKey(count-1)), nil) == nil {
			t.Error("added a key twice")
		}
		var err error
		h.root, err = b.Finish()
		must(t, err)
		h.checkShape()
		must(t, h.check(h.coldReader(), nil, nil))
		h.w = NewWriter(h.w.r, h.root)
		h.put("")
		for n := range count / 2 {
			h.remove(testKey(n))
		}
		must(t, h.flush().check(h.coldReader(), nil, nil))
		h.checkShape()
	}
}

func TestAgainstMap(t *testing.T) {
	const keys = 800
	for seed := range uint64(4) {
		h := newHarness(t, seed)
		h.reuse = true
		var tallest uint8
		for _, putPercent := range []int{90, 50, 10} {
			for range 12 {
				for range h.rng.IntN(200) {
					key := testKey(h.rng.IntN(keys))
					if h.rng.IntN(100) < putPercent {
						h.put(key)
					} else {
						h.remove(key)
					}
				}
				h.checkSearches(h.rng.IntN(keys))
				dirty := h.w.Dirty()
				s := h.flush()
				if newest, err := h.coldReader().Newest(s.root); err != nil || dirty > 0 && len(newest) != dirty {
					t.Fatalf("wrote %d nodes, and found %d: %v", dirty, len(newest), err)
				}
				tallest = max(tallest, h.checkShape())
				must(t, s.check(h.w.r, nil, nil))
				for range 3 {
					lo := h.rng.IntN(keys)
					must(t, s.check(h.coldReader(), []byte(testKey(lo)), []byte(testKey(lo+h.rng.IntN(50)))))
				}
			}
		}
		for i, n := range h.rng.Perm(keys) {
			h.remove(testKey(n))
			if i%50 == 0 {
				h.flush()
				h.checkShape()
			}
		}
		h.flush()
		if h.root != (Ref{}) || len(h.used) != 0 || tallest < 2 {
			t.Fatalf("seed %d: root %v, %d places in use, height reached %d", seed, h.root, len(h.used), tallest)
		}
	}
}

// An old root gives the right answer, or, once its blocks are reused, ErrMismatch.
func TestOldRootsWhileWriting(t *testing.T) {
	for _, reuse := range []bool{false, true} {
		h := newHarness(t, 2)
		h.reuse = reuse
		var wg sync.WaitGroup
		var old []snapshot
		for range 30 {
			for range 20 {
				h.put(testKey(h.rng.IntN(150)))
				h.remove(testKey(h.rng.IntN(150)))
			}
			old = append(old, h.flush())
			s := old[max(len(old)-1-h.rng.IntN(4), 0)]
			for _, r := range []*Reader{h.w.r, h.coldReader()} {
				wg.Go(func() {
					if err := s.check(r, nil, nil); err != nil && (!reuse || !errors.Is(err, blockdev.ErrMismatch)) {
						t.Error(err)
					}
				})
			}
		}
		wg.Wait()
		if err := old[0].check(h.coldReader(), nil, nil); errors.Is(err, blockdev.ErrMismatch) != reuse {
			t.Errorf("reuse %v: the oldest root gives %v", reuse, err)
		}
	}
}
