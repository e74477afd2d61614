package erasure

import (
	"cmp"
	"context"
	"slices"
)

// configured lists the components that the configuration names.
func (st *markStore) configured() []component {
	var components []component
	for at := range st.layout.Components() {
		components = append(components, st.folders.component(folderSet{Root: st.layout.Root()}, at))
	}
	return components
}

// discover reads the marks at the configured path, and learns the repo's sets from
// them. The topology is nil if no mark of this archive is there.
//
// A component that was unreachable during a change has an old mark, so no one mark is
// trusted. They are merged in order of generation, and the current set is the one to
// which most of them belong.
func (st *markStore) discover(ctx context.Context) (*topology, markResults) {
	marks := st.readMarks(ctx, st.configured())
	healthy := marks.healthy()
	if len(healthy) == 0 {
		return nil, marks
	}
	slices.SortStableFunc(healthy, func(a, b markResult) int { return cmp.Compare(a.mark.Generation, b.mark.Generation) })
	topo, votes := new(topology), map[token]int{}
	for _, m := range healthy {
		topo = topo.with(m.mark.Sets...)
		topo.generation = m.mark.Generation
		votes[m.mark.Set]++
		if votes[m.mark.Set] > votes[topo.current] {
			topo.current = m.mark.Set
		}
	}
	// Wherever the set used to be, it is here now.
	topo = topo.with(folderSet{ID: topo.current, Root: st.layout.Root()})
	for i := range marks {
		m := &marks[i]
		m.set = topo.current
		if m.err == nil {
			m.err = m.mark.matches(st.self.Archive, m.component)
		}
	}
	st.topology.Store(topo)
	return topo, marks
}

// discoverAll also reads the marks of the components that only old objects use.
func (st *markStore) discoverAll(ctx context.Context) (*topology, markResults) {
	topo, marks := st.discover(ctx)
	if topo == nil {
		return nil, marks
	}
	return topo, st.readRest(ctx, topo, marks)
}

// readRest adds the marks of the topology's components that are not yet read.
func (st *markStore) readRest(ctx context.Context, topo *topology, marks markResults) markResults {
	have := marks.byComponent()
	rest := slices.DeleteFunc(st.folders.components(topo), func(comp component) bool { return have[comp].folder != nil })
	return append(marks, st.readMarks(ctx, rest)...)
}
