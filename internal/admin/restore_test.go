package admin

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"
)

func TestPassesOfBoundedSizeMeetEachNameOnceAtItsNewest(t *testing.T) {
	rng, want, got := rand.New(rand.NewPCG(1, 2)), map[string]int{}, map[string]int{}
	trash := make([]string, 500)
	for i := range trash {
		trash[i] = fmt.Sprint("/", rng.IntN(200))
		want[trash[i]] = i
	}
	for after, more := "", true; more; {
		found := &matches{after: after, limit: 16, byName: map[string]match{}}
		for i, name := range trash {
			found.add(name, match{index: i})
			if len(found.byName) > found.limit {
				t.Fatalf("%d matches are held", len(found.byName))
			}
		}
		for name, m := range found.byName {
			got[name] += m.index
		}
		after, more = found.last, found.last != ""
	}
	if !maps.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}
