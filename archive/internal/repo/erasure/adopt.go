package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// adopt marks the replacements, and copies no data. Every object still lacks its
// piece there until a Repair of that object rebuilds it.
func (a *admin) adopt(ctx context.Context, block string, recorded repo.Placements) error {
	topo, components, err := a.checkAdopt(ctx, block, recorded)
	if err != nil {
		return err
	}
	for _, comp := range components {
		err := comp.do(ctx, a.folders.limits.write, func() error {
			_, err := a.marks.createComponent(comp, topo)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// checkAdopt returns the components to mark, which are none if the block is healthy.
func (a *admin) checkAdopt(ctx context.Context, block string, recorded repo.Placements) (*topology, []component, error) {
	if a.marks.self.ReadOnly {
		return nil, nil, repo.ErrReadOnly
	}
	topo, marks := a.marks.discoverAll(ctx)
	if topo == nil {
		var err error
		if topo, err = a.deduceTopology(ctx, marks, recorded); err != nil {
			return nil, nil, err
		}
		// The folders of an earlier path may still have their marks, and so name the owner.
		marks = a.marks.readMarks(ctx, a.folders.components(topo))
	}
	if err := cmp.Or(a.marks.refuseForeign(marks.healthy()), marks.checkOwner(a.marks.self)); err != nil {
		return nil, nil, err
	}
	components, err := a.failedComponents(marks, block)
	if err != nil {
		return nil, nil, err
	}
	err = cmp.Or(inParallel(components, func(comp component) error {
		return comp.do(ctx, a.folders.limits.write, func() error {
			if err := checkEmpty(comp.path); err != nil && a.setOfPieces(comp) != comp.set {
				return err
			}
			return nil
		})
	})...)
	if err != nil {
		return nil, nil, err
	}
	return topo, components, nil
}

func (a *admin) failedComponents(marks markResults, block string) (components []component, err error) {
	named := slices.DeleteFunc(marks, func(m markResult) bool {
		return block != repo.AllBlocks && strconv.Itoa(m.at.Block) != block && m.path != filepath.Clean(block)
	})
	if len(named) == 0 {
		return nil, fmt.Errorf("no block %q; give a number from 0 to %d, a component's folder, or %s", block, shapeOf(a.marks.layout).blocks()-1, repo.AllBlocks)
	}
	failed := slices.DeleteFunc(named, func(m markResult) bool { return m.err == nil })
	if len(failed) > 1 && block != repo.AllBlocks {
		return nil, fmt.Errorf("block %s has failed in %d folders, such as %s and %s; name the folder that was replaced",
			block, len(failed), failed[0].path, failed[1].path)
	}
	for _, m := range failed {
		if !errors.Is(m.err, repo.ErrUnmarked) {
			return nil, m.failure()
		}
		components = append(components, m.component)
	}
	return components, nil
}

// deduceTopology stands in for the marks when none is left. The placements that the
// volume records give the sets. Those must keep their ids, because a placement finds
// its components by the id of their set, and a mark with a new id would not match it.
func (a *admin) deduceTopology(ctx context.Context, marks markResults, recorded repo.Placements) (*topology, error) {
	for _, m := range marks {
		// A folder that does not answer may have a mark, with another owner.
		if !errors.Is(m.err, repo.ErrUnmarked) {
			return nil, cmp.Or(ctx.Err(), m.failure())
		}
	}
	topo := &topology{current: newToken()}
	err := recorded(func(at repo.Placement) {
		p, err := decodePlacement(at)
		if err != nil {
			return // it names no set
		}
		topo.cover(p)
		if p.root == a.marks.layout.Root() {
			topo.current = p.set
		}
	})
	if err != nil {
		return nil, err
	}
	// Pieces in the folders say best which set is here, since it may have been moved.
	for _, set := range inParallel(marks, func(m markResult) token {
		set, _ := call(ctx, m.folder, a.folders.limits.write, func() (token, error) { return a.setOfPieces(m.component), nil })
		return set
	}) {
		topo.current = cmp.Or(set, topo.current)
	}
	topo = topo.with(folderSet{ID: topo.current, Root: a.marks.layout.Root(), Shapes: []shape{shapeOf(a.marks.layout)}})
	return topo, ctx.Err()
}

// setOfPieces recognises a component that has lost only its mark, by the first
// piece in it that describes itself. It returns zero unless that belongs there.
func (a *admin) setOfPieces(comp component) (set token) {
	// What cannot be read proves nothing either way.
	_ = filepath.WalkDir(comp.path+"/", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return nil
		}
		f, err := readTrailer(path)
		if err != nil {
			return nil
		}
		at := config.Component{Pod: f.pod, Cap: f.cap, Block: (f.first + f.piece) % f.pieces()}
		if f.archive == a.marks.self.Archive && at == comp.at {
			set = f.set
		}
		return fs.SkipAll
	})
	return set
}
