package erasure

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// avoidFor is how long new objects prefer other groups to one that has failed a write.
const avoidFor = time.Minute

// A placer chooses the group for each new object, and remembers which groups have
// failed a write lately.
type placer struct {
	layout   config.Erasure
	cell     int      // bytes of payload in a full cell of a new object
	failedAt sync.Map // [pod, cap] to the time.Time of its last failed write
}

// place chooses where a new object goes. Separate bits of the hash make each
// choice, so that no two are correlated.
func (pl *placer) place(id repo.ID, set token) placement {
	sum := blake3.Sum256(id[:])
	pick := func(word, n int) int { return int(binary.BigEndian.Uint64(sum[8*word:]) % uint64(n)) }
	l := pl.layout
	total := 0
	for _, w := range l.CapWeights {
		total += w
	}
	chosen := 0
	for share := pick(1, total); share >= l.CapWeights[chosen]; chosen++ {
		share -= l.CapWeights[chosen]
	}
	return placement{
		codec: codecCauchy, data: l.Data, parity: l.Parity, cell: pl.cell,
		pod: pick(0, l.Pods), cap: chosen, sub: l.Subfolder(pick(2, l.Scatters)), first: pick(3, l.Data+l.Parity),
		attempt: newToken(), set: set, root: l.Root(),
	}
}

// choices lists the places for a new object, best first: the one that its hash
// gave, then the other groups, and last those that have failed lately.
func (pl *placer) choices(hashed placement) []placement {
	all := []placement{hashed}
	for pod := range pl.layout.Pods {
		for index, weight := range pl.layout.CapWeights {
			p := hashed
			if weight > 0 && (pod != p.pod || index != p.cap) {
				p.pod, p.cap = pod, index
				all = append(all, p)
			}
		}
	}
	// A fixed order would give one neighbour all of a full group's share.
	others := all[1:]
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	var preferred, avoided []placement
	for _, p := range all {
		if pl.avoids(p) {
			avoided = append(avoided, p)
		} else {
			preferred = append(preferred, p)
		}
	}
	return slices.Concat(preferred, avoided)
}

func (pl *placer) avoid(p placement) { pl.failedAt.Store([2]int{p.pod, p.cap}, time.Now()) }

func (pl *placer) avoids(p placement) bool {
	stored, _ := pl.failedAt.Load([2]int{p.pod, p.cap})
	since, failed := stored.(time.Time)
	return failed && time.Since(since) < avoidFor
}

// hasOtherHealthyGroup reports whether any group but that of p has not failed lately.
func (pl *placer) hasOtherHealthyGroup(p placement) bool {
	return slices.ContainsFunc(pl.choices(p), func(other placement) bool { return other != p && !pl.avoids(other) })
}

// spareParity is how many pieces an object can lack, and still have min_parity.
func (pl *placer) spareParity(p placement) int { return max(0, p.parity-pl.layout.MinParity) }

// piecesToSkip marks, by piece, the components that have timed out lately, if
// the object can spare them all. Otherwise each object would wait for a hung disk afresh.
func (pl *placer) piecesToSkip(o *object) []bool {
	skip, count := make([]bool, o.pieces()), 0
	for piece, comp := range o.components {
		if comp.timedOutLately() {
			skip[piece] = true
			count++
		}
	}
	if count > pl.spareParity(o.placement) {
		clear(skip)
	}
	return skip
}
