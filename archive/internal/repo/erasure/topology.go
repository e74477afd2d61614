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
	set        folderSet
	components []component // by block
	shapes     []shape     // those that its objects may have
}

// A topology is every set of a repo, as its marks describe them. It is not changed
// once it is shared.
type topology struct {
	current    token // the set at the configured path
	generation uint64
	sets       []folderSet
}

func (topo *topology) find(id token) (folderSet, bool) {
	if topo != nil {
		for _, s := range topo.sets {
			if s.ID == id {
				return s, true
			}
		}
	}
	return folderSet{}, false
}

// with returns a topology that also has the given sets and their shapes. Where
// both know a set, the root that is given wins.
func (topo *topology) with(sets ...folderSet) *topology {
	merged := &topology{current: topo.current, generation: topo.generation, sets: slices.Clone(topo.sets)}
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
func (ft *folderTable) groups(topo *topology) []*group {
	var groups []*group
	for _, set := range topo.sets {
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
				if at.Block == len(g.components) {
					g.components = append(g.components, ft.component(set, at))
				}
			}
		}
	}
	return groups
}

// components lists the components of every set.
func (ft *folderTable) components(topo *topology) []component {
	var components []component
	for _, g := range ft.groups(topo) {
		components = append(components, g.components...)
	}
	return components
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

// cover makes a topology that is not yet shared include the components of a placement.
func (topo *topology) cover(p placement) {
	i := slices.IndexFunc(topo.sets, func(s folderSet) bool { return s.ID == p.set })
	if i < 0 {
		i = len(topo.sets)
		topo.sets = append(topo.sets, folderSet{ID: p.set})
	}
	set := &topo.sets[i]
	set.Root = p.root
	j := slices.IndexFunc(set.Shapes, func(s shape) bool { return s.Data == p.data && s.Parity == p.parity })
	if j < 0 {
		j = len(set.Shapes)
		set.Shapes = append(set.Shapes, shape{Data: p.data, Parity: p.parity})
	}
	s := &set.Shapes[j]
	s.Pods, s.Caps = max(s.Pods, p.pod+1), max(s.Caps, p.cap+1)
}
