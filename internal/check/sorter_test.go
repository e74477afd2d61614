package check

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/scout-archive/scout/internal/blockdev"
)

func TestSorterSpills(t *testing.T) {
	want := make([]holding, 1000)
	for i := range want {
		want[i] = holding{blockdev.Extent{Start: blockdev.BlockNo(i) << 40, Count: uint64(i)}, ownerFile, uint64(2 * i), uint64(3 * i)}
	}
	for _, limit := range []int{1, 7, 500, 2000} {
		s := sorter{limit: limit}
		for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(len(want)) {
			if err := s.add(want[i]); err != nil || len(s.held) >= limit {
				t.Fatalf("limit %d: holds %d, error %v", limit, len(s.held), err)
			}
		}
		var got []holding
		if err := s.drain(func(h holding) { got = append(got, h) }); err != nil || !slices.Equal(got, want) {
			t.Errorf("limit %d: got %d holdings, error %v", limit, len(got), err)
		}
		s.close()
	}
}
