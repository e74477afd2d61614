package kernelcache

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestPlacesActLikeAListAndSearchOnlyAFew(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var p places
	var want []inode.Place
	for range 5000 {
		at := inode.Place{Dir: format.RootIno, Name: fmt.Sprint(random.IntN(100))}
		i := slices.Index(want, at)
		if random.IntN(2) == 0 {
			p.add(at)
			want = append(want, at)
		} else if found := p.remove(at); found != (i >= 0) {
			t.Fatalf("removing %v gave %v", at, found)
		} else if found {
			want = slices.Delete(want, i, i+1)
		}
		all := p.appendTo(nil)
		if slices.Contains(all, at) != slices.Contains(want, at) || p.isEmpty() != (len(want) == 0) || len(p.few) > fewPlaces {
			t.Fatalf("have %v, of which %d are searched; want %v", all, len(p.few), want)
		}
	}
}
