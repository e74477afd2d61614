package erasure

import (
	"context"
	"fmt"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// object is one Put's pieces, and where they are now.
type object struct {
	placement
	archive    [16]byte
	id         repo.ID
	components []component // by piece
}

// locate finds the folders of a placement, following a set that has moved.
func (st *markStore) locate(ctx context.Context, id repo.ID, p placement) *object {
	topo := st.topology.Load()
	if _, known := topo.find(p.set); !known {
		ctx, cancel := context.WithTimeout(ctx, st.folders.limits.brief)
		defer cancel()
		topo, _ = st.discover(ctx)
	}
	return &object{placement: p, archive: st.self.Archive, id: id, components: st.folders.componentsOf(topo, p)}
}

// locateReadable is locate for a placement that Put gave, and refuses one that is good only for Delete.
func (st *markStore) locateReadable(ctx context.Context, id repo.ID, at repo.Placement) (*object, error) {
	p, err := decodePlacement(at)
	if err != nil || p.codec != codecCauchy {
		return nil, fmt.Errorf("object %s: %w", id, repo.ErrPlacement)
	}
	return st.locate(ctx, id, p), nil
}

// componentsOf gives the folders of a placement, by piece. The topology may be nil.
func (ft *folderTable) componentsOf(topo *topology, p placement) []component {
	set, known := topo.find(p.set)
	if !known {
		set = folderSet{ID: p.set, Root: p.root}
	}
	components := make([]component, p.pieces())
	for piece := range components {
		components[piece] = ft.component(set, config.Component{Pod: p.pod, Cap: p.cap, Block: (p.first + piece) % p.pieces()})
	}
	return components
}
