package check

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/sys/spool"
)

func TestHoldingsSurviveTheSpool(t *testing.T) {
	want := make([]holding, 1000)
	for i := range want {
		want[i] = holding{blockdev.Extent{Start: blockdev.BlockNo(i) << 40, Count: uint64(i)}, ownerFile, uint64(2 * i), uint64(3 * i)}
	}
	s := spool.New(byStart, 7*byStart.Size(holding{}))
	defer s.Close()
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(len(want)) {
		s.Add(want[i])
	}
	var got []holding
	if err := s.Each(func(h holding) { got = append(got, h) }); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %d holdings, error %v", len(got), err)
	}
}
