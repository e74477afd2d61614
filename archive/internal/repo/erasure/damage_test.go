package erasure

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"math/bits"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/scout-archive/scout/archive/internal/repo"
)

func TestEveryChoiceOfLostComponents(t *testing.T) {
	f := newFixture(t, 4, 2)
	objects := []stored{f.put(100), f.put(4 * testCell), f.put(9*testCell + 5)}
	for choice := range uint(1 << 6) {
		if bits.OnesCount(choice) > 3 {
			continue
		}
		var lost []int
		for block := range 6 {
			if choice&(1<<block) != 0 {
				lost = append(lost, block)
			}
		}
		remount := f.unmount(lost...)
		f.wantMargin(2 - len(lost))
		for _, o := range objects {
			if len(lost) == 3 {
				f.wantLost(o)
				continue
			}
			f.read(o)
			f.wantFaults(o, len(lost))
		}
		var listErr error
		for _, err := range f.List(t.Context()) {
			listErr = errors.Join(listErr, err)
		}
		if len(lost) == 3 {
			f.want(listErr, repo.ErrUnavailable)
		} else {
			f.wantEntries(len(objects))
		}
		remount()
	}
}

func TestShapesAndSizes(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for _, s := range [][2]int{{1, 0}, {1, 2}, {3, 0}, {2, 3}, {10, 2}} {
		f := newFixture(t, s[0], s[1])
		span := s[0] * testCell
		for _, size := range []int{1, s[0] + 1, span - 1, span, span + 1, 2*span + rng.IntN(span)} {
			o := f.put(size)
			for _, piece := range rng.Perm(s[0] + s[1])[:s[1]] {
				f.must(os.Remove(f.piece(o, piece)))
			}
			f.read(o)
			for range 5 {
				var got bytes.Buffer
				from := rng.IntN(size)
				length := rng.IntN(size - from + 1)
				_, err := f.Read(t.Context(), o.id, o.at, int64(from), int64(length), &got)
				if err != nil || !bytes.Equal(got.Bytes(), o.data[from:from+length]) {
					t.Fatalf("%v: %d bytes from %d of %d: %v", s, length, from, size, err)
				}
			}
		}
	}
}

func TestDamagedPieces(t *testing.T) {
	const size = 10 * testCell
	replace := func(f *fixture, name, with string) { f.must(os.WriteFile(name, f.contents(with), fileMode)) }
	for name, damage := range map[string]func(f *fixture, o stored, piece int){
		"missing":   func(f *fixture, o stored, piece int) { f.must(os.Remove(f.piece(o, piece))) },
		"flipped":   func(f *fixture, o stored, piece int) { f.flip(f.piece(o, piece), alignment+7) },
		"truncated": func(f *fixture, o stored, piece int) { f.must(os.Truncate(f.piece(o, piece), alignment+7)) },
		"another position": func(f *fixture, o stored, piece int) {
			replace(f, f.piece(o, piece), f.piece(o, 3))
		},
		"stripes swapped": func(f *fixture, o stored, piece int) {
			raw := f.contents(f.piece(o, piece))
			copy(raw, raw[alignment:2*alignment])
			f.must(os.WriteFile(f.piece(o, piece), raw, fileMode))
		},
		"another attempt": func(f *fixture, o stored, piece int) {
			at, _, err := f.Put(f.Context(), o.id, bytes.NewReader(make([]byte, size)))
			f.must(err)
			replace(f, f.piece(o, piece), f.piece(stored{id: o.id, at: at}, piece))
			f.must(f.Delete(f.Context(), o.id, at))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, 4, 2)
			o := f.put(size)
			whole := f.snapshot()
			damage(f, o, 1)
			damage(f, o, 4)
			if report := f.read(o); !report.Degraded() || report.Margin != 0 {
				t.Fatalf("read reported %+v", report)
			}
			f.wantFaults(o, 2)
			f.must(f.repair(o))
			if !maps.Equal(whole, f.snapshot()) {
				t.Fatal("repair did not restore the same files")
			}
			for piece := range 3 {
				damage(f, o, piece)
			}
			f.wantLost(o)
			if _, lost := errors.AsType[*repo.LostError](f.repair(o)); !lost {
				t.Fatal("repair did not report the loss")
			}
		})
	}
}

func TestDamageInEveryPieceButDifferentStripes(t *testing.T) {
	f := newFixture(t, 4, 2)
	o := f.put(12 * testCell)
	whole := f.snapshot()
	for piece := range 6 {
		f.flip(f.piece(o, piece), piece/2*alignment)
	}
	f.read(o)
	f.wantFaults(o, 6)
	f.must(f.repair(o))
	if !maps.Equal(whole, f.snapshot()) {
		t.Fatal("repair did not restore the same files")
	}
}

func TestRangedReadTouchesOnlyItsCells(t *testing.T) {
	f := newFixture(t, 4, 2)
	o := f.put(12 * testCell)
	for _, piece := range []int{0, 2, 3, 4, 5} {
		f.must(os.Remove(f.piece(o, piece)))
	}
	f.flip(f.piece(o, 1), 0)
	f.flip(f.piece(o, 1), 2*alignment)
	if report, err := f.Read(t.Context(), o.id, o.at, 5*testCell, testCell, io.Discard); err != nil || report.Degraded() {
		t.Fatalf("%+v, %v", report, err)
	}
}

func TestSmallObjectIsNotPadded(t *testing.T) {
	f := newFixture(t, 4, 2)
	f.placer.cell = cellFor(6)
	o := f.put(1000)
	if got, want := len(f.contents(f.piece(o, 0))), 250+sumSize+len(o.at)+footSize; got != want {
		t.Fatalf("a piece of %d bytes; want %d", got, want)
	}
}

func TestBadTrailers(t *testing.T) {
	f := newFixture(t, 2, 1)
	o := f.put(100)
	for piece := range 3 {
		if e := f.wantEntries(1)[0]; e.Kind != repo.Object || !bytes.Equal(e.Placement, o.at) {
			t.Fatalf("with %d bad trailers: %+v", piece, e)
		}
		f.flip(f.piece(o, piece), -50)
	}
	if e := f.wantEntries(1)[0]; e.Kind != repo.Unidentified || e.ID != o.id {
		t.Fatalf("with no good trailer: %+v", e)
	}
	f.read(o)
	f.must(f.repair(o))
	f.wantFaults(o, 0)
}

func TestLeftovers(t *testing.T) {
	f := newFixture(t, 4, 2)
	live, torn := f.put(100), f.put(100)
	f.must(os.WriteFile(f.block(0)+"/notes.txt", nil, fileMode))

	// A repair that died, and a Put that died while renaming.
	writers := newPieceWriters(f.marks, f.object(live), []int{2})
	writers.create(t.Context())
	f.must(writers.firstFailure())
	defer writers.close(t.Context(), false)
	for piece := range 3 {
		f.must(os.Rename(f.piece(torn, piece), f.piece(torn, piece)+".0123456789abcdef.tmp"))
	}
	for _, e := range f.wantEntries(4) {
		if e.ModTime.IsZero() || e.Incomplete != (e.Kind == repo.Object && e.ID == torn.id) {
			t.Fatalf("%+v", e)
		}
		if e.Kind == repo.Leftover || e.Incomplete {
			f.must(f.Delete(t.Context(), e.ID, e.Placement))
		}
	}
	f.wantEntries(1)
	f.wantFaults(live, 0)
	f.contents(f.block(0) + "/notes.txt")
}

func TestComponentThatRefusesWrites(t *testing.T) {
	f := newFixture(t, 4, 2)
	f.must(f.apply(f.configure("b{block}/s{scatter}", 4, 2, "scatters=1\nmin_parity=2")))
	o := f.put(100)
	f.must(os.RemoveAll(f.block(0) + "/s0"))
	f.must(os.RemoveAll(f.block(1) + "/s0"))
	f.must(os.WriteFile(f.block(0)+"/s0", nil, fileMode))

	_, err := f.tryPut(100)
	f.want(err, repo.ErrUnavailable)
	f.wantEntries(1)
	f.want(f.repair(o), repo.ErrUnavailable)
	f.wantFaults(o, 1)
}
