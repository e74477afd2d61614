package spool

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var numbers = Format[uint64]{
	Compare: cmp.Compare[uint64], Size: func(uint64) int { return 1 }, Append: binary.AppendUvarint,
	Read: func(in *bufio.Reader) (uint64, error) { return binary.ReadUvarint(in) },
}

func TestSortsWithinItsMemory(t *testing.T) {
	const count = 1000
	random := rand.New(rand.NewPCG(1, 2))
	for _, memory := range []int{1, 7, count / 2, 2 * count} {
		s := New(numbers, memory)
		want := make([]uint64, count)
		for i := range want {
			want[i] = random.Uint64N(count)
			s.Add(want[i])
			if len(s.buffered) >= memory || s.Empty() {
				t.Fatalf("with room for %d, it holds %d", memory, len(s.buffered))
			}
		}
		slices.Sort(want)
		for range 2 {
			var got []uint64
			err := s.Each(func(n uint64) { got = append(got, n) })
			if err != nil || !slices.Equal(got, want) || s.spilled() != (memory < count) {
				t.Fatalf("with room for %d: %d records in %d runs, error %v", memory, len(got), len(s.ends), err)
			}
		}
		s.Close()
	}
}

func TestRecordsThatCouldNotBeKeptAreAnError(t *testing.T) {
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "missing"))
	s := New(numbers, 1)
	defer s.Close()
	s.Add(1)
	if err := s.Each(func(uint64) {}); s.Empty() || err == nil || !strings.Contains(err.Error(), "TMPDIR") {
		t.Fatalf("empty: %v, error %v", s.Empty(), err)
	}
}
