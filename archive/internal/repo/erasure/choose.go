package erasure

import (
	"math/rand/v2"
	"slices"
	"time"
)

// avoidFor is how long new objects prefer other groups to one that has failed a write.
const avoidFor = time.Minute

// choices lists the places for a new object, best first: the one that its hash
// gave, then the other groups, and last those that have failed lately.
func (r *Repo) choices(hashed placement) []placement {
	all := []placement{hashed}
	for pod := range r.layout.Pods {
		for index, weight := range r.layout.CapWeights {
			if p := hashed; weight > 0 && (pod != p.pod || index != p.cap) {
				p.pod, p.cap = pod, index
				all = append(all, p)
			}
		}
	}
	// A fixed order would give one neighbour all of a full group's share.
	others := all[1:]
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	var sound, avoided []placement
	for _, p := range all {
		if r.avoids(p) {
			avoided = append(avoided, p)
		} else {
			sound = append(sound, p)
		}
	}
	return slices.Concat(sound, avoided)
}

func (r *Repo) avoid(p placement) { r.refused.Store([2]int{p.pod, p.cap}, time.Now()) }

func (r *Repo) avoids(p placement) bool {
	stored, _ := r.refused.Load([2]int{p.pod, p.cap})
	since, failed := stored.(time.Time)
	return failed && time.Since(since) < avoidFor
}

// hasOtherSoundGroup reports whether any group but that of p has not failed lately.
func (r *Repo) hasOtherSoundGroup(p placement) bool {
	return slices.ContainsFunc(r.choices(p), func(other placement) bool { return other != p && !r.avoids(other) })
}

// spareParity is how many pieces an object can lack, and still have min_parity.
func (r *Repo) spareParity(p placement) int { return max(0, p.parity-r.layout.MinParity) }

// notWorthAsking marks, by piece, the components that have timed out lately, if
// the object can spare them all. Otherwise each object would wait for a hung disk afresh.
func (r *Repo) notWorthAsking(o *object) []bool {
	skip, count := make([]bool, o.pieces()), 0
	for piece, s := range o.sites {
		if s.shunned() {
			skip[piece] = true
			count++
		}
	}
	if count > r.spareParity(o.placement) {
		clear(skip)
	}
	return skip
}
