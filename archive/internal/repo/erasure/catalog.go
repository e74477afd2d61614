package erasure

import (
	"path"
	"slices"

	"github.com/scout-archive/scout/internal/config"
)

// shape is the size of a set under one configuration.
type shape struct {
	Pods   int `json:"pods"`
	Caps   int `json:"caps"`
	Data   int `json:"data"`
	Parity int `json:"parity"`
}

func shapeOf(l config.Erasure) shape {
	return shape{Pods: l.Pods, Caps: l.Caps, Data: l.Data, Parity: l.Parity}
}

func (s shape) blocks() int { return s.Data + s.Parity }

func (s shape) covers(c config.Component) bool {
	return c.Pod < s.Pods && c.Cap < s.Caps && c.Block < s.blocks()
}

func (s shape) components() []config.Component {
	return slices.Collect(config.Erasure{Pods: s.Pods, Caps: s.Caps, Data: s.Data, Parity: s.Parity}.Components())
}

func (s shape) valid() bool {
	return min(s.Pods, s.Caps, s.Data, s.Parity+1) >= 1 && max(s.Pods, s.Caps, s.Data, s.Parity) <= config.MaxComponents &&
		s.blocks() <= config.MaxBlocks && s.Pods*s.Caps*s.blocks() <= config.MaxComponents
}

// folderSet is the components that were made from one path template. A
// component that one of its shapes covers has been marked, so if it has no mark
// now, it has failed.
type folderSet struct {
	ID     token   `json:"id"`
	Root   string  `json:"root"`
	Shapes []shape `json:"shapes"`
}

func (s folderSet) covers(c config.Component) bool {
	return slices.ContainsFunc(s.Shapes, func(sh shape) bool { return sh.covers(c) })
}

func (s folderSet) valid() bool {
	return path.IsAbs(s.Root) && len(s.Root) <= config.MaxPath &&
		!slices.ContainsFunc(s.Shapes, func(sh shape) bool { return !sh.valid() })
}

// group is the components of one pod and cap, over which an object is striped.
type group struct {
	set    folderSet
	sites  []site  // by block
	shapes []shape // those that its objects may have
}

// catalog is every set of a repo. It is not changed once it is shared.
type catalog struct {
	current    token // the set at the configured path
	generation uint64
	sets       []folderSet
}

func (c *catalog) find(id token) (folderSet, bool) {
	if c != nil {
		for _, s := range c.sets {
			if s.ID == id {
				return s, true
			}
		}
	}
	return folderSet{}, false
}

// with returns a catalog that also has the given sets and their shapes. Where
// both know a set, the root that is given wins.
func (c *catalog) with(sets ...folderSet) *catalog {
	merged := &catalog{current: c.current, generation: c.generation, sets: slices.Clone(c.sets)}
	for _, s := range sets {
		i := slices.IndexFunc(merged.sets, func(have folderSet) bool { return have.ID == s.ID })
		if i < 0 {
			i, merged.sets = len(merged.sets), append(merged.sets, folderSet{ID: s.ID})
		}
		into := &merged.sets[i]
		into.Root = s.Root
		for _, sh := range s.Shapes {
			if !slices.Contains(into.Shapes, sh) {
				into.Shapes = append(slices.Clip(into.Shapes), sh)
			}
		}
	}
	return merged
}

func sameSets(a, b []folderSet) bool {
	return slices.EqualFunc(a, b, func(x, y folderSet) bool {
		return x.ID == y.ID && x.Root == y.Root && slices.Equal(x.Shapes, y.Shapes)
	})
}

// groups lists the groups of every set.
func (r *Repo) groups(c *catalog) []*group {
	var groups []*group
	for _, set := range c.sets {
		byPlace := map[config.Component]*group{}
		for _, sh := range set.Shapes {
			for _, at := range sh.components() {
				place := config.Component{Pod: at.Pod, Cap: at.Cap}
				if byPlace[place] == nil {
					byPlace[place] = &group{set: set}
					groups = append(groups, byPlace[place])
				}
				g := byPlace[place]
				if at.Block == 0 {
					g.shapes = append(g.shapes, sh)
				}
				if at.Block == len(g.sites) {
					g.sites = append(g.sites, r.site(set, at))
				}
			}
		}
	}
	return groups
}

// sites lists the components of every set.
func (r *Repo) sites(c *catalog) []site {
	var sites []site
	for _, g := range r.groups(c) {
		sites = append(sites, g.sites...)
	}
	return sites
}

// margin is how many more of its components a group's objects can lose.
func (g *group) margin(failed func(block int) bool) int {
	margin := config.MaxBlocks
	for _, sh := range g.shapes {
		left := sh.Parity
		for block := range sh.blocks() {
			if failed(block) {
				left--
			}
		}
		margin = min(margin, left)
	}
	return margin
}
