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
	"github.com/scout-archive/scout/internal/rpc/agentapi"
)

// Adopt marks the replacements for failed components. See backend.Adopt.
func Adopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string, recorded repo.Placements) error {
	r := newRepo(cfg, self)
	c, sites, err := r.checkAdopt(ctx, block, recorded)
	for i := 0; i < len(sites) && err == nil; i++ {
		err = sites[i].do(ctx, r.limits.write, func() error {
			_, err := r.establish(sites[i], c)
			return err
		})
	}
	return r.wrap(err)
}

// CheckAdopt makes the checks of Adopt, and changes nothing.
func CheckAdopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string, recorded repo.Placements) (count int, err error) {
	r := newRepo(cfg, self)
	_, sites, err := r.checkAdopt(ctx, block, recorded)
	return len(sites), r.wrap(err)
}

// checkAdopt returns the sites to mark, which are none if the block is sound.
func (r *Repo) checkAdopt(ctx context.Context, block string, recorded repo.Placements) (*catalog, []site, error) {
	if r.self.ReadOnly {
		return nil, nil, repo.ErrReadOnly
	}
	c, marks := r.surveyAll(ctx)
	if c == nil {
		var err error
		if c, err = r.deduceCatalog(ctx, marks, recorded); err != nil {
			return nil, nil, err
		}
		// The folders of an earlier path may still have their marks, and so name the owner.
		marks = r.readMarks(ctx, r.sites(c))
	}
	if err := cmp.Or(r.refuseForeign(marks.sound()), marks.checkOwner(r.self)); err != nil {
		return nil, nil, err
	}
	sites, err := r.failedSites(marks, block)
	if err != nil {
		return nil, nil, err
	}
	err = cmp.Or(each(sites, func(s site) error {
		return s.do(ctx, r.limits.write, func() error {
			if err := checkEmpty(s.path); err != nil && r.setOfPieces(s) != s.set {
				return err
			}
			return nil
		})
	})...)
	if err != nil {
		return nil, nil, err
	}
	return c, sites, nil
}

func (r *Repo) failedSites(marks readings, block string) (sites []site, err error) {
	named := slices.DeleteFunc(marks, func(m reading) bool {
		return block != agentapi.AllBlocks && strconv.Itoa(m.at.Block) != block && m.path != filepath.Clean(block)
	})
	if len(named) == 0 {
		return nil, fmt.Errorf("no block %q; give a number from 0 to %d, a component's folder, or %s", block, shapeOf(r.layout).blocks()-1, agentapi.AllBlocks)
	}
	failed := slices.DeleteFunc(named, func(m reading) bool { return m.err == nil })
	if len(failed) > 1 && block != agentapi.AllBlocks {
		return nil, fmt.Errorf("block %s has failed in %d folders, such as %s and %s; name the folder that was replaced",
			block, len(failed), failed[0].path, failed[1].path)
	}
	for _, m := range failed {
		if !errors.Is(m.err, repo.ErrUnmarked) {
			return nil, m.failure()
		}
		sites = append(sites, m.site)
	}
	return sites, nil
}

// deduceCatalog stands in for the marks when none is left. The volume's placements
// give the sets, and must keep their ids, or their objects would stay out of sight.
func (r *Repo) deduceCatalog(ctx context.Context, marks readings, recorded repo.Placements) (*catalog, error) {
	for _, m := range marks {
		// A folder that does not answer may have a mark, with another owner.
		if !errors.Is(m.err, repo.ErrUnmarked) {
			return nil, cmp.Or(ctx.Err(), m.failure())
		}
	}
	c := &catalog{current: newToken()}
	err := recorded(func(at repo.Placement) {
		p, err := decodePlacement(at)
		if err != nil {
			return // it names no set
		}
		c.cover(p)
		if p.root == r.layout.Root() {
			c.current = p.set
		}
	})
	if err != nil {
		return nil, err
	}
	// Pieces in the folders say best which set is here, since it may have been moved.
	for _, set := range each(marks, func(m reading) token {
		set, _ := call(ctx, m.folder, r.limits.write, func() (token, error) { return r.setOfPieces(m.site), nil })
		return set
	}) {
		c.current = cmp.Or(set, c.current)
	}
	c = c.with(folderSet{ID: c.current, Root: r.layout.Root(), Shapes: []shape{shapeOf(r.layout)}})
	return c, ctx.Err()
}

// cover makes a catalog that is not yet shared include the components of a placement.
func (c *catalog) cover(p placement) {
	i := slices.IndexFunc(c.sets, func(s folderSet) bool { return s.ID == p.set })
	if i < 0 {
		i = len(c.sets)
		c.sets = append(c.sets, folderSet{ID: p.set})
	}
	set := &c.sets[i]
	set.Root = p.root
	j := slices.IndexFunc(set.Shapes, func(s shape) bool { return s.Data == p.data && s.Parity == p.parity })
	if j < 0 {
		j = len(set.Shapes)
		set.Shapes = append(set.Shapes, shape{Data: p.data, Parity: p.parity})
	}
	s := &set.Shapes[j]
	s.Pods, s.Caps = max(s.Pods, p.pod+1), max(s.Caps, p.cap+1)
}

// setOfPieces recognises a component that has lost only its mark, by the first
// piece in it that describes itself. It returns zero unless that belongs there.
func (r *Repo) setOfPieces(s site) (set token) {
	// What cannot be read proves nothing either way.
	_ = filepath.WalkDir(s.path+"/", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return nil
		}
		f, err := readTrailer(path)
		if err != nil {
			return nil
		}
		at := config.Component{Pod: f.pod, Cap: f.cap, Block: (f.first + f.piece) % f.pieces()}
		if f.archive == r.self.Archive && at == s.at {
			set = f.set
		}
		return fs.SkipAll
	})
	return set
}
