package erasure

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Health implements repo.Repo. It covers the components of earlier
// configurations too, as objects may still be there.
func (r *Repo) Health(ctx context.Context) (repo.Health, error) {
	c, marks := r.surveyAll(ctx)
	h := repo.Health{Margin: -r.layout.Data}
	h.Owner, _ = marks.owner()
	h.Components = each(marks, func(m reading) repo.Component { return r.probe(ctx, m) })
	if c != nil {
		failed := map[site]bool{}
		for i, m := range marks {
			failed[m.site] = h.Components[i].Err != nil
		}
		for i, g := range r.groups(c) {
			if margin := g.margin(func(block int) bool { return failed[g.sites[block]] }); i == 0 || margin < h.Margin {
				h.Margin = margin
			}
		}
	}
	return h, ctx.Err()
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
	return c
}
