package check

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/sys/spool"
)

func TestHoldingsSurviveTheSpool(t *testing.T) {
	want := make([]ownedExtent, 1000)
	for i := range want {
		want[i] = ownedExtent{blockdev.Extent{Start: blockdev.BlockNo(i) << 40, Count: uint64(i)}, ownerFile, uint64(2 * i), uint64(3 * i)}
	}
	s := spool.New(byStart, 7*byStart.Size(ownedExtent{}))
	defer s.Close()
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(len(want)) {
		s.Add(want[i])
	}
	var got []ownedExtent
	if err := s.Each(func(h ownedExtent) { got = append(got, h) }); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %d holdings, error %v", len(got), err)
	}
}
