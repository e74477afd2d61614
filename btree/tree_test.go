package btree

import (
	"bytes"
	"encoding/hex"
	"errors"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/testkit/faulty"
)

func filled(t testing.TB) (*harness, snapshot) {
	h := newHarness(t, 2)
	for n := range 100 {
		h.put(testKey(n))
	}
	return h, h.flush()
}

func TestOneCopyIsEnough(t *testing.T) {
	h, s := filled(t)
	must(t, h.w.r.Walk(s.root, func(ref Ref) error {
		bad := []blockdev.BlockNo{ref.At, ref.Copy}[h.rng.IntN(2)]
		h.disk.Corrupt(bad)
		first, second := h.w.r.CheckCopies(ref)
		if errors.Is(first, blockdev.ErrMismatch) != (bad == ref.At) || errors.Is(second, blockdev.ErrMismatch) != (bad == ref.Copy) {
			t.Errorf("block %d of %v is bad, but CheckCopies = %v, %v", bad, ref, first, second)
		}
		return nil
	}))
	must(t, s.check(h.coldReader(), nil, nil))

	h.disk.Corrupt(s.root.At)
	h.disk.Corrupt(s.root.Copy)
	if err := s.check(h.coldReader(), nil, nil); !errors.Is(err, blockdev.ErrMismatch) {
		t.Fatalf("with both copies bad: %v", err)
	}
}

func TestReadErrors(t *testing.T) {
	h, s := filled(t)
	h.disk.FailAt(h.disk.Ops() + 1)
	must(t, s.check(h.coldReader(), nil, nil))
	h.disk.CutAt(h.disk.Ops() + 1)
	if err := s.check(h.coldReader(), nil, nil); !errors.Is(err, faulty.ErrInjected) || errors.Is(err, blockdev.ErrMismatch) {
		t.Fatalf("with the device gone: %v", err)
	}
}

// A deposed leader can write the same version to the same place.
func TestReferenceFixesContents(t *testing.T) {
	h := newHarness(t, 0)
	var roots [2]Ref
	for i := range roots {
		w := NewWriter(h.coldReader(), Ref{})
		must(t, w.Put([]byte("k"), []byte{byte(i)}))
		var err error
		roots[i], _, err = w.Flush(1, []Location{{1, 2}})
		must(t, err)
	}
	if _, _, err := h.coldReader().Get(roots[0], []byte("k")); !errors.Is(err, blockdev.ErrMismatch) {
		t.Fatal(err)
	}
}

func TestFlushCost(t *testing.T) {
	h, s := filled(t)
	if h.disk.Ops() != 2 {
		t.Errorf("two runs of blocks took %d operations", h.disk.Ops())
	}
	must(t, h.w.Put([]byte(testKey(1)), []byte(s.items[testKey(1)])))
	must(t, h.w.Delete([]byte("absent")))
	if h.w.Dirty() != 0 || h.flush().root != s.root {
		t.Error("changes that change nothing made a new root")
	}
	must(t, s.check(h.w.r, nil, nil))
	if h.disk.Ops() != 2 {
		t.Errorf("reading fresh nodes took %d operations", h.disk.Ops()-2)
	}
}

func TestFailedFlushSparesTheOldRoot(t *testing.T) {
	for op := range uint64(2) {
		h, s := filled(t)
		h.put("new")
		h.disk.FailAt(h.disk.Ops() + 1 + op)
		if _, _, err := h.w.Flush(9, h.places()); !errors.Is(err, faulty.ErrInjected) {
			t.Fatalf("Flush: %v", err)
		}
		if h.w.Put([]byte("k"), nil) == nil || h.w.Delete([]byte("k")) == nil {
			t.Error("the writer went on after a failure")
		}
		must(t, s.check(h.w.r, nil, nil))
		must(t, s.check(h.coldReader(), nil, nil))
	}
}

func TestWriterRefusesMisuse(t *testing.T) {
	h := newHarness(t, 0)
	if h.w.Put(make([]byte, maxKeyLen+1), nil) == nil || h.w.Put(nil, make([]byte, maxValueLen+1)) == nil {
		t.Error("accepted an oversized item")
	}
	h.put("")
	for _, places := range [][]Location{nil, {{1, 1}}, {{1, 2}, {3, 4}}} {
		if _, _, err := h.w.Flush(1, places); err == nil {
			t.Errorf("accepted places %v", places)
		}
	}
	must(t, h.flush().check(h.coldReader(), nil, nil))
}

const frozenLeaf = "00" + "0200" + "010200" + "61" + "7879" + "020000" + "6263"

func TestFormatIsFrozen(t *testing.T) {
	payload := make([]byte, len(frozenLeaf)/2)
	(&node{entries: []entry{{key: []byte("a"), val: []byte("xy")}, {key: []byte("bc")}}}).encode(payload)
	if got := hex.EncodeToString(payload); got != frozenLeaf {
		t.Errorf("leaf is %s", got)
	}
	want := [refSize]byte{0: 1, 8: 2, 16: 3, 24: 4, 55: 5}
	if got := (Ref{1, 2, 3, blockdev.Sum{0: 4, 31: 5}}).Append(nil); !bytes.Equal(got, want[:]) {
		t.Errorf("reference is %x", got)
	}
}

func FuzzDecodeNode(f *testing.F) {
	leaf, _ := hex.DecodeString(frozenLeaf)
	f.Add(leaf)
	f.Add(leaf[:8])
	f.Add(append([]byte{1, 1, 0, 0, refSize, 0}, noRef...))
	f.Fuzz(func(t *testing.T, b []byte) {
		if n, err := decodeNode(b); err == nil {
			again := make([]byte, n.size())
			n.encode(again)
			if !bytes.HasPrefix(b, again) {
				t.Fatalf("encodes back to %x", again)
			}
		}
	})
}

func FuzzParseRef(f *testing.F) {
	f.Add(Ref{At: 1, Copy: 2, version: 3}.Append(nil))
	f.Add([]byte{1})
	f.Fuzz(func(t *testing.T, b []byte) {
		if ref, err := ParseRef(b); err == nil && !bytes.HasPrefix(b, ref.Append(nil)) {
			t.Fatalf("encodes back to %x", ref.Append(nil))
		}
	})
}

func BenchmarkPutAndFlush(b *testing.B) {
	h, _ := filled(b)
	h.reuse = true
	for b.Loop() {
		h.put(testKey(h.rng.IntN(100)))
		h.flush()
		must(b, h.w.r.dev.Flush())
	}
}
