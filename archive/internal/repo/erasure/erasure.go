package erasure

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// Repo is an open erasure repo. It implements repo.Repo.
type Repo struct {
	name    string
	folders *folderTable
	marks   *markStore
	placer  placer
	codecs  codecCache
}

// open opens a repo without changing it. Failed components do not stop it, nor does
// another owner. It fails if no folder has the right mark and one has a wrong mark.
func open(ctx context.Context, cfg config.Repo, self repo.Identity, faults Faults) (*Repo, error) {
	folders := &folderTable{limits: defaultLimits, faults: faults}
	r := &Repo{
		name:    cfg.Name,
		folders: folders,
		marks:   newMarkStore(cfg, self, folders),
		placer:  placer{layout: cfg.Erasure, cell: cellFor(cfg.Erasure.Data + cfg.Erasure.Parity)},
	}
	found, marks := r.marks.discover(ctx)
	if found == nil {
		for _, m := range marks {
			if errors.Is(m.err, repo.ErrForeign) {
				return nil, repo.Wrap(r.name, m.failure())
			}
		}
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return r, nil
}
