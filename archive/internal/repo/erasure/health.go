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
	topo, marks := r.marks.discoverAll(ctx)
	h := repo.Health{Margin: -r.marks.layout.Data, BestMargin: -r.marks.layout.Data}
	h.Owner, _ = marks.owner()
	h.OwnersDiffer = slices.ContainsFunc(marks.healthy(), func(m markResult) bool { return m.mark.Epoch < h.Owner.Epoch })
	h.Components = inParallel(marks, func(m markResult) repo.Component { return r.folders.probe(ctx, m) })
	found := map[component]repo.Component{}
	for i, m := range marks {
		found[m.component] = h.Components[i]
	}
	snapshot := &healthSnapshot{folders: r.folders, topology: topo, found: found}
	h.MarginOf, h.CanRepair = snapshot.marginOf, snapshot.canRepair
	if topo == nil {
		return h, ctx.Err()
	}
	var margins []int
	for _, g := range r.folders.groups(topo) {
		margins = append(margins, g.margin(func(block int) bool { return found[g.components[block]].Err != nil }))
	}
	if len(margins) > 0 {
		h.Margin, h.BestMargin = slices.Min(margins), slices.Max(margins)
	}
	for _, p := range r.placer.choices(r.placer.place(repo.ID{}, topo.current)) {
		closed := slices.DeleteFunc(r.folders.componentsOf(topo, p), func(comp component) bool { return takesPieces(found[comp]) })
		h.Writable = h.Writable || len(closed) <= r.placer.spareParity(p)
		h.WritableWhole = h.WritableWhole || len(closed) == 0
	}
	return h, ctx.Err()
}

func takesPieces(c repo.Component) bool { return c.Err == nil && !c.ReadOnly && !c.Full }

func (ft *folderTable) probe(ctx context.Context, m markResult) repo.Component {
	c := repo.Component{Name: m.at.String(), Where: m.path, Err: m.err}
	if c.Err != nil {
		return c
	}
	stat, err := call(ctx, m.folder, ft.limits.brief, func() (stat unix.Statfs_t, err error) {
		err = unix.Statfs(m.path, &stat)
		return stat, err
	})
	c.Err, c.ReadOnly = err, stat.Flags&unix.ST_RDONLY != 0
	c.Free, c.Total = int64(stat.Bavail)*stat.Bsize, int64(stat.Blocks)*stat.Bsize
	c.Full = c.Total > 0 && c.Free < maxSlot
	return c
}

// A healthSnapshot answers questions about single objects from one probe of the components.
type healthSnapshot struct {
	folders  *folderTable
	topology *topology // nil if no mark could be read
	found    map[component]repo.Component
}

func (h *healthSnapshot) canRepair(at repo.Placement, bad []uint8) bool {
	p, err := decodePlacement(at)
	if err != nil {
		return false
	}
	for piece, comp := range h.folders.componentsOf(h.topology, p) {
		state, known := h.found[comp]
		if known && takesPieces(state) && slices.Contains(bad, uint8(piece)) {
			return true
		}
	}
	return false
}

// marginOf counts a piece once, even if it is both bad and in a failed component.
func (h *healthSnapshot) marginOf(at repo.Placement, bad []uint8) int {
	p, err := decodePlacement(at)
	if err != nil {
		return -1
	}
	margin := p.parity
	for piece, comp := range h.folders.componentsOf(h.topology, p) {
		state, known := h.found[comp]
		if !known || state.Err != nil || slices.Contains(bad, uint8(piece)) {
			margin--
		}
	}
	return margin
}
