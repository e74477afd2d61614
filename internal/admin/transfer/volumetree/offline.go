package volumetree

import (
	"errors"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

var errNoRepo = errors.New("the volume has no repo; add one with scoutctl config apply")

func limitsOf(repos []config.Repo) tree.Limits {
	l := tree.Limits{PackBelow: format.MaxFileSize, ChunkSize: format.MaxFileSize}
	for _, r := range repos {
		l = tree.Limits{PackBelow: min(l.PackBelow, uint64(r.PackBelow)), ChunkSize: min(l.ChunkSize, uint64(r.ChunkSize))}
	}
	l.ChunkSize = max(l.ChunkSize/tree.Block*tree.Block, tree.Block)
	return l
}

// Limits returns sizes that suit all the repos. It fails if there is none.
func (v *Tree) Limits() (tree.Limits, error) {
	cfg, err := v.repos.Config()
	if err != nil {
		return tree.Limits{}, err
	}
	if len(cfg.Repos) == 0 {
		return tree.Limits{}, errNoRepo
	}
	return limitsOf(cfg.Repos), nil
}

// An offlinePlan is a file that will be made offline, with its contents only in the repos.
type offlinePlan struct {
	dir   format.Ino
	repos []string
	limit uint64 // of data in an object
	// entry is what the table of an object will say of it.
	entry archive.DirectEntry
}

// planOffline applies the volume's rules to a file, and returns nil if they give
// it no copies. A user who may not add that much gets nothing into the repos.
func (v *Tree) planOffline(dir format.Ino, e *tree.Entry, more format.Usage) (*offlinePlan, error) {
	uid, gid, err := v.session.Copier().PermitCreate(v.ctx, dir, metaOf(e), more)
	if err != nil {
		return nil, err
	}
	cfg, err := v.repos.Config()
	if err != nil {
		return nil, err
	}
	if e.Size > format.MaxFileSize || e.Mtime.Nsec < 0 || e.Mtime.Nsec >= 1e9 {
		return nil, syscall.EINVAL
	}
	rule := cfg.RuleOf(config.File{Path: e.Path, Size: int64(e.Size), UID: uid, GID: gid, Xattr: e.Xattr})
	if rule == nil || len(rule.Copies) == 0 {
		return nil, nil
	}
	used := slices.DeleteFunc(slices.Clone(cfg.Repos), func(r config.Repo) bool { return !slices.Contains(rule.Copies, r.Name) })
	ino, err := v.session.Copier().ReserveIno()
	return &offlinePlan{dir: dir, repos: rule.Copies, limit: limitsOf(used).ChunkSize, entry: archive.DirectEntry{
		Ino: ino, Path: e.Path, Size: e.Size, Mode: e.Mode, UID: uid, GID: gid, Mtime: e.Mtime.Time(),
	}}, err
}

// A packedFile is a small file of a call, with its place among the errors.
type packedFile struct {
	*offlinePlan
	index int
	file  fs.NewFile
}

// packs has the files of a call by the repos that they go to.
type packs [][]packedFile

func (ps *packs) add(plan *offlinePlan, index int, f fs.NewFile) error {
	if part := (format.Part{Version: 1, Repo: plan.repos[0], End: f.Size, Last: true, Runs: f.Runs}); !part.Valid() {
		return syscall.EINVAL
	}
	i := slices.IndexFunc(*ps, func(p []packedFile) bool { return slices.Equal(p[0].repos, plan.repos) })
	if i < 0 {
		i = len(*ps)
		*ps = append(*ps, nil)
	}
	(*ps)[i] = append((*ps)[i], packedFile{plan, index, f})
	return nil
}

// storePack writes files as one object in each of their repos and then makes them. It sets their errors.
func (v *Tree) storePack(files []packedFile, errs []error) {
	err := v.writePack(files, errs)
	for tries := 1; errors.Is(err, syscall.EAGAIN) && tries < tree.MaxTries; tries++ {
		err = v.writePack(files, errs)
	}
	for i := 0; err != nil && i < len(files); i++ {
		errs[files[i].index] = err
	}
}

func (v *Tree) writePack(files []packedFile, errs []error) error {
	w, err := v.repos.Begin(files[0].repos)
	if err != nil {
		return err
	}
	defer w.Close()
	for _, f := range files {
		w.Open(f.entry, 0)
		if err := tree.EachRun(f.file.Runs, f.file.Data, w.Write); err != nil {
			return err
		}
		w.End(f.file.Size)
	}
	if err := w.Store(); err != nil {
		return err
	}
	for i, f := range files {
		errs[f.index] = v.session.Copier().MakeStored(v.ctx, f.dir, f.entry.Ino, f.file, w.Parts(i), nil)
	}
	return nil
}
