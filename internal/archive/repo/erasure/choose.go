package erasure

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/archive/repo"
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

// abandon gives up a group that failed in the middle of a write. The bytes that
// it took cannot be had again, so only the caller can go on to another.
func (r *Repo) abandon(p placement, cause error) error {
	r.avoid(p)
	if r.avoids(r.choices(p)[0]) {
		return cause
	}
	return fmt.Errorf("%w (%w)", cause, repo.ErrTryAgain)
}
