package erasure

import (
	"context"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// Driver is the repo.Driver of erasure repos.
type Driver struct {
	// Faults, if a test sets it, is consulted by the repos that Open returns.
	Faults Faults
}

// Traits implements repo.Driver.
func (Driver) Traits(cfg config.Repo) repo.Traits {
	return repo.Traits{Parity: cfg.Erasure.Parity, MinParity: cfg.Erasure.MinParity}
}

// Formats implements repo.Driver.
func (Driver) Formats() []repo.Format {
	return []repo.Format{repo.FormatOfMagic("erasure piece", pieceMagic), {Name: "erasure mark", Version: repo.MarkVersion}}
}

// Open implements repo.Driver.
func (d Driver) Open(ctx context.Context, cfg config.Repo, self repo.Identity) (repo.Repo, error) {
	r, err := open(ctx, cfg, self, d.Faults)
	if err != nil {
		return nil, err
	}
	return r, nil
}

// Init implements repo.Driver. It creates the folders that are missing.
func (Driver) Init(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity) error {
	return repo.Wrap(cfg.Name, newAdmin(cfg, self).initialise(ctx, previous, false))
}

// Check implements repo.Driver.
func (Driver) Check(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity) error {
	return repo.Wrap(cfg.Name, newAdmin(cfg, self).initialise(ctx, previous, true))
}

// Preflight implements repo.Driver. Folders have no server to test.
func (Driver) Preflight(context.Context, config.Repo, *config.Repo) (warnings []string, err error) {
	return nil, nil
}

// Owner implements repo.Driver. It takes the repo to be of the archive that most
// marks name, so that one disk of another archive in the wrong place does not decide.
func (Driver) Owner(ctx context.Context, cfg config.Repo) (repo.Identity, error) {
	st := newMarkStore(cfg, repo.Identity{ReadOnly: true}, &folderTable{limits: defaultLimits})
	marks := st.readMarks(ctx, st.configured())
	votes := map[[16]byte]int{}
	for _, m := range marks {
		if m.mark.Version == 0 {
			continue
		}
		votes[m.mark.Archive]++
		if votes[m.mark.Archive] > votes[st.self.Archive] {
			st.self.Archive = m.mark.Archive
		}
	}
	if len(votes) > 0 {
		_, marks = st.discoverAll(ctx)
	}
	owner, found := marks.owner()
	if !found {
		return repo.Identity{}, repo.Wrap(cfg.Name, marks.firstFailure(ctx))
	}
	return owner, ctx.Err()
}

// TakeOwnership implements repo.Driver.
func (Driver) TakeOwnership(ctx context.Context, cfg config.Repo, self repo.Identity) error {
	return repo.Wrap(cfg.Name, newAdmin(cfg, self).takeOwnership(ctx))
}

// Adopt implements repo.Driver. It creates the folder if that is missing.
func (Driver) Adopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string, recorded repo.Placements) error {
	return repo.Wrap(cfg.Name, newAdmin(cfg, self).adopt(ctx, block, recorded))
}

// CheckAdopt implements repo.Driver.
func (Driver) CheckAdopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string, recorded repo.Placements) (count int, err error) {
	_, components, err := newAdmin(cfg, self).checkAdopt(ctx, block, recorded)
	return len(components), repo.Wrap(cfg.Name, err)
}

// An admin carries out one change to a repo's components or to its owner. It
// writes marks and makes folders, and never changes an object.
type admin struct {
	folders *folderTable
	marks   *markStore
}

func newAdmin(cfg config.Repo, self repo.Identity) *admin {
	folders := &folderTable{limits: defaultLimits}
	return &admin{folders: folders, marks: newMarkStore(cfg, self, folders)}
}
