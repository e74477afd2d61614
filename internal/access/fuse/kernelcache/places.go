package kernelcache

import (
	"maps"
	"slices"

	"github.com/scout-archive/scout/internal/fs/inode"
)

// fewPlaces is the most that it is quicker to search than to hash.
const fewPlaces = 8

// places is an inode's names. One may be in it twice. Nearly every inode has a single
// name, for which a map would be too large, but an inode may have millions.
type places struct {
	few  []inode.Place
	many map[inode.Place]int
}

func (p *places) isEmpty() bool { return len(p.few)+len(p.many) == 0 }

func (p *places) add(at inode.Place) {
	switch {
	case len(p.few) < fewPlaces:
		p.few = append(p.few, at)
	case p.many == nil:
		p.many = map[inode.Place]int{at: 1}
	default:
		p.many[at]++
	}
}

// remove takes a place out once, and reports whether it was there.
func (p *places) remove(at inode.Place) bool {
	if i := slices.Index(p.few, at); i >= 0 {
		p.few = slices.Delete(p.few, i, i+1)
		return true
	}
	count := p.many[at]
	if count > 1 {
		p.many[at]--
	} else {
		delete(p.many, at)
	}
	return count > 0
}

// appendTo may add a place fewer times than it is there.
func (p *places) appendTo(all []inode.Place) []inode.Place {
	return slices.AppendSeq(append(all, p.few...), maps.Keys(p.many))
}
