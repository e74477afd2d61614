package erasure

import (
	"context"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Health implements repo.Repo. It covers the components of earlier
// configurations too, as objects may still be there.
func (r *Repo) Health(ctx context.Context) (repo.Health, error) {
	c, marks := r.surveyAll(ctx)
	h := repo.Health{Margin: -r.layout.Data, BestMargin: -r.layout.Data}
	h.Owner, _ = marks.owner()
	h.OwnersDiffer = slices.ContainsFunc(marks.sound(), func(m reading) bool { return m.mark.Epoch < h.Owner.Epoch })
	h.Components = each(marks, func(m reading) repo.Component { return r.probe(ctx, m) })
	found := map[site]repo.Component{}
	for i, m := range marks {
		found[m.site] = h.Components[i]
	}
	h.MarginOf = func(at repo.Placement, bad []uint8) int { return r.marginOf(c, found, at, bad) }
	h.CanRepair = func(at repo.Placement, bad []uint8) bool { return r.canRepair(c, found, at, bad) }
	if c == nil {
		return h, ctx.Err()
	}
	var margins []int
	for _, g := range r.groups(c) {
		margins = append(margins, g.margin(func(block int) bool { return found[g.sites[block]].Err != nil }))
	}
	if len(margins) > 0 {
		h.Margin, h.BestMargin = slices.Min(margins), slices.Max(margins)
	}
	for _, p := range r.choices(r.place(repo.ID{}, c.current)) {
		closed := slices.DeleteFunc(r.sitesOf(c, p), func(s site) bool { return takesPieces(found[s]) })
		h.Writable = h.Writable || len(closed) <= r.spareParity(p)
		h.WritableWhole = h.WritableWhole || len(closed) == 0
	}
	return h, ctx.Err()
}

func takesPieces(c repo.Component) bool { return c.Err == nil && !c.ReadOnly && !c.Full }

func (r *Repo) canRepair(c *catalog, found map[site]repo.Component, at repo.Placement, bad []uint8) bool {
	p, err := decodePlacement(at)
	if err != nil {
		return false
	}
	for piece, s := range r.sitesOf(c, p) {
		if component, known := found[s]; known && takesPieces(component) && slices.Contains(bad, uint8(piece)) {
			return true
		}
	}
	return false
}

// marginOf counts a piece once, though it is both bad and in a failed component.
func (r *Repo) marginOf(c *catalog, found map[site]repo.Component, at repo.Placement, bad []uint8) int {
	p, err := decodePlacement(at)
	if err != nil {
		return -1
	}
	margin := p.parity
	for piece, s := range r.sitesOf(c, p) {
		if component, known := found[s]; !known || component.Err != nil || slices.Contains(bad, uint8(piece)) {
			margin--
		}
	}
	return margin
}

func (r *Repo) probe(ctx context.Context, m reading) repo.Component {
	c := repo.Component{Name: m.at.String(), Where: m.path, Err: m.err}
	if c.Err != nil {
		return c
	}
	stat, err := call(ctx, m.folder, r.limits.brief, func() (stat unix.Statfs_t, err error) {
		err = unix.Statfs(m.path, &stat)
		return stat, err
	})
	c.Err, c.ReadOnly = err, stat.Flags&unix.ST_RDONLY != 0
	c.Free, c.Total = int64(stat.Bavail)*stat.Bsize, int64(stat.Blocks)*stat.Bsize
	c.Full = c.Total > 0 && c.Free < maxSlot
	return c
}
