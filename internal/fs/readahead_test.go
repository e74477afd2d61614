package fs_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

const smallFile = 3901

func (n *tiered) smallFiles(count int, rng *rand.Rand) (inos []format.Ino, data [][]byte) {
	n.t.Helper()
	for i := range count {
		inos, data = append(inos, create(n.t, n.Node, fmt.Sprint("f", i))), append(data, noise(rng, smallFile))
		n.put(inos[i], data[i], 0)
	}
	must(n.t, n.Node.Node.Commits.Sync(n.t.Context()))
	return inos, data
}

func TestSmallFilesReadInOrderShareDeviceReads(t *testing.T) {
	c := testvol.New(t, tieredMetaMiB, 64)
	a, b := joinTiered(t, c, 0), joinTiered(t, c, 0)
	inos, data := a.smallFiles(300, rand.New(rand.NewPCG(1, 2)))
	var reads int64
	for i, ino := range inos {
		reads += b.expect(ino, data[i], 2*block)
	}
	if reads > 30 {
		t.Errorf("300 files took %d reads of the device", reads)
	}
	finish(t, c)
}

func TestAFileThatWasReadAheadShowsLaterWrites(t *testing.T) {
	c, rng := testvol.New(t, tieredMetaMiB, 64), rand.New(rand.NewPCG(1, 2))
	a, b := joinTiered(t, c, 0), joinTiered(t, c, 0)
	inos, data := a.smallFiles(100, rng)
	for i := range inos {
		if i%10 == 9 {
			data[i] = noise(rng, smallFile)
			[]*tiered{a, b}[i/10%2].put(inos[i], data[i], 0)
		}
		b.expect(inos[i], data[i], 2*block)
	}
	finish(t, c)
}
