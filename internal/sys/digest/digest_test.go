package digest_test

import (
	"context"
	"crypto/md5"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/internal/sys/digest"
)

func reference(p []byte) map[string]string {
	return map[string]string{
		"blake3": fmt.Sprintf("%x", blake3.Sum256(p)), "sha256": fmt.Sprintf("%x", sha256.Sum256(p)), "md5": fmt.Sprintf("%x", md5.Sum(p)),
	}
}

func sumsOf(t testing.TB, set digest.Set, text string) digest.Sums {
	h := digest.NewHasher(set, uint64(len(text)))
	if err := h.Add(t.Context(), 0, []byte(text)); err != nil {
		t.Fatal(err)
	}
	return h.Sums()
}

func TestSumsAgreeWithOtherLibrariesAcrossHolesAndStops(t *testing.T) {
	sizes := []int{0, 1, 64, 1023, 1024, 1025, 2048, 3 << 10, 16<<10 - 1, 16 << 10, 16<<10 + 1, 32 << 10, 48 << 10, 1 << 20, 1<<20 + 1}
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 1))
		size := rng.IntN(200 << 10)
		if int(seed) < 4*len(sizes) {
			size = sizes[seed/4]
		}
		want, h := make([]byte, size), digest.NewHasher(digest.All, uint64(size))
		for at := 0; at < size; {
			end := min(size, at+1024*(1+rng.IntN(1<<rng.IntN(10))))
			offset, data := end, want[end:end]
			if rng.IntN(3) > 0 {
				offset, data = at, want[at:end]
				_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(at >> 10)}).Read(data)
			}
			if err := h.Add(t.Context(), uint64(offset), data); err != nil {
				t.Fatal(err)
			}
			at = end
			if at < size && rng.IntN(2) == 0 {
				h = h.State().Resume(digest.All, uint64(at), uint64(size))
			}
		}
		if got := h.Sums().ByName(); !maps.Equal(got, reference(want)) {
			t.Fatalf("seed %d, %d bytes: got %v, want %v", seed, size, got, reference(want))
		}
	}
}

func TestAStateResumesOnlyWhereItWasSaved(t *testing.T) {
	stateOf := func(first byte) digest.State {
		h := digest.NewHasher(digest.MD5.Set(), 8192)
		if err := h.Add(t.Context(), 0, append([]byte{first}, make([]byte, 4095)...)); err != nil || h.Sums() != "" {
			t.Fatal(err, h.Sums())
		}
		return h.State()
	}
	s := stateOf(0)
	if s.Resume(digest.All, 2048, 8192) != nil || digest.State("").Resume(digest.All, 4096, 8192) != nil {
		t.Error("resumed at another offset, or from nothing")
	}
	if s.Conflicts(stateOf(0)) || !s.Conflicts(stateOf(1)) {
		t.Error("states are not told apart by their bytes")
	}
	h := s.Resume(digest.All, 4096, 8192)
	if h.Add(t.Context(), 0, make([]byte, 1024)) == nil || h.Add(t.Context(), 4096, make([]byte, 5)) == nil || h.Add(t.Context(), 9216, nil) == nil {
		t.Error("took bytes that were out of place")
	}
	want := reference(make([]byte, 8192))
	delete(want, "sha256") // it was not chosen at the start
	if err := h.Add(t.Context(), 8192, nil); err != nil || !maps.Equal(h.Sums().ByName(), want) {
		t.Errorf("got %v, %v", h.Sums().ByName(), err)
	}
}

func TestHashingAHoleCanBeInterrupted(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	go cancel()
	if err := digest.NewHasher(0, 1<<60).Add(ctx, 1<<60, nil); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
}

func TestTheAllowanceForHoles(t *testing.T) {
	for _, c := range []struct {
		size, data uint64
		want       bool
	}{{0, 0, true}, {1 << 30, 0, true}, {1<<30 + 1, 0, false}, {1<<30 + 17, 1, true}, {1<<30 + 18, 1, false}, {1 << 60, 1 << 30, false}, {1<<63 - 1, 1 << 62, true}} {
		if got := digest.Unasked.Covers(c.size, c.data); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestSumsMergeAndConflict(t *testing.T) {
	withMD5, withSHA := sumsOf(t, digest.MD5.Set(), "a"), sumsOf(t, digest.SHA256.Set(), "a")
	if withMD5.With(withSHA) != sumsOf(t, digest.All, "a") || withMD5.Conflicts(withSHA) || withMD5.Conflicts("") {
		t.Error("sums of the same bytes do not merge")
	}
	if !withMD5.Conflicts(sumsOf(t, 0, "b")) {
		t.Error("sums of other bytes do not conflict")
	}
}

func TestClaims(t *testing.T) {
	sums, hex := sumsOf(t, digest.All, "a"), reference([]byte("a"))
	for text, want := range map[string]bool{
		hex["blake3"]: true, strings.ToUpper(hex["sha256"]): true, hex["md5"]: true, "SHA-256:" + hex["sha256"]: true,
		"blake3:" + hex["sha256"]: false, strings.Repeat("0", 64): false,
	} {
		if c, err := digest.ParseClaim(text); err != nil || c.Matches(sums) != want {
			t.Errorf("%s: want %v, got %v", text, want, err)
		}
	}
	for _, text := range []string{"", "abc", "sha1:" + hex["md5"], "md5:" + hex["sha256"], hex["md5"] + "zz"} {
		if _, err := digest.ParseClaim(text); err == nil {
			t.Errorf("took %q", text)
		}
	}
}

func FuzzParseClaim(f *testing.F) {
	f.Add("md5:" + strings.Repeat("0", 32))
	f.Fuzz(func(t *testing.T, text string) {
		if c, err := digest.ParseClaim(text); err == nil && (c.Algorithms == 0 || c.Algorithms&^digest.OfSize(len(c.Sum)) != 0) {
			t.Fatalf("%q parses as %v", text, c)
		}
	})
}

func FuzzParseSums(f *testing.F) {
	f.Add([]byte(sumsOf(f, digest.All, "a") + "\x09\x01x"))
	f.Fuzz(func(t *testing.T, p []byte) {
		if s, ok := digest.ParseSums(p); ok && (s.Conflicts(s) || s.With(s) != s.Only(digest.All)) {
			t.Fatalf("%x disagrees with itself", s)
		}
	})
}

func FuzzResume(f *testing.F) {
	h := digest.NewHasher(digest.All, 8192)
	_ = h.Add(f.Context(), 3072, nil)
	f.Add(string(h.State()))
	f.Fuzz(func(t *testing.T, state string) {
		if h := digest.State(state).Resume(digest.All, 3072, 8192); h != nil && (h.Add(t.Context(), 8192, nil) != nil || h.Sums() == "") {
			t.Fatal("a hasher that resumed did not finish")
		}
	})
}

func BenchmarkHasher(b *testing.B) {
	for a := range digest.All.Each() {
		b.Run(a.String(), func(b *testing.B) {
			p, h := make([]byte, 1<<20), digest.NewHasher(a.Set(), 1<<60)
			b.SetBytes(int64(len(p)))
			for at := uint64(0); b.Loop(); at += uint64(len(p)) {
				_ = h.Add(b.Context(), at, p)
			}
		})
	}
}
