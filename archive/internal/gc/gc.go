// Package gc gives back the space of what is no longer needed: it expires
// the trash, merges packs that are mostly dead, and deletes objects.
//
// It is safe beside any other work, and may be killed at any point. An object
// goes only when it has no reference, no writer that could add one, and no place
// in the namespace that its repo holds. It is condemned first, in a commit, and
// its record goes last. A writer commits an id before the repo sees it. So an object
// with no record is not this volume's garbage, and stays: the device may be an old copy.
//
// Nothing goes on the word of a record alone. The namespace is read from end to end
// first, a new pack is read back before any file moves to it, and where an object or
// the trash holds contents of a file that still exists, that file's copy is confirmed.
package gc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/confirm"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	maxProblems    = 10
	reportInterval = 200 * time.Millisecond
)

// A Collector collects the garbage of one volume's repos. It is safe for concurrent use.
type Collector struct {
	catalog   *catalog.Catalog
	cluster   *cluster.View
	node      *node.Node
	volume    blockdev.VolumeID
	policies  *policy.Source
	confirmer *confirm.Confirmer
	backups   *backup.Manager
}

// New returns the collector for a member's volume.
func New(m *member.Member, policies *policy.Source, confirmer *confirm.Confirmer, backups *backup.Manager) *Collector {
	return &Collector{
		catalog: m.Catalog, cluster: m.Cluster, node: m.Node, volume: m.Volume.ID,
		policies: policies, confirmer: confirmer, backups: backups,
	}
}

// Collect serves one request, and passes its progress and each repo's outcome to report.
// A repo that fails is reported, and does not stop the others.
func (c *Collector) Collect(ctx context.Context, request agentapi.CollectRequest, report func(agentapi.Collected) error) error {
	p, err := c.policies.Current(ctx)
	if err != nil {
		return err
	}
	j := &job{Collector: c, CollectRequest: request, policy: p, report: report}
	return j.run(ctx)
}

// A job is one request.
type job struct {
	*Collector
	agentapi.CollectRequest
	ctx    context.Context
	policy *policy.Policy
	report func(agentapi.Collected) error

	owner format.Owner
	// expired is the number of files that left the trash, and doomed those that would in a dry run.
	expired uint64
	doomed  map[format.Label]bool
	// unexpired says why some of the trash has outstayed its time, if so.
	unexpired error
	// reading and deleting hold the job to its rates.
	reading, deleting repo.Pace
	// writers says which of the nodes that were found writing have left.
	writers map[format.MemberID]bool
}

func (j *job) run(ctx context.Context) error {
	j.reading.Rate, j.deleting.Rate = j.Rate, j.DeleteRate
	j.ctx = repo.WithMeter(ctx, func(bytes int) error { return j.reading.Wait(ctx, bytes) })
	j.doomed, j.writers = map[format.Label]bool{}, map[format.MemberID]bool{}
	passes, err := j.passes()
	if err != nil {
		return err
	}
	if err := j.expireTrash(); err != nil {
		return fmt.Errorf("expire the trash: %w", err)
	}
	j.owner, err = j.catalog.Objects.Owner(ctx)
	if err != nil {
		return err
	}
	if j.unexpired != nil {
		passes[0].note(j.unexpired)
	}
	for _, p := range passes {
		if p.repo != nil {
			p.note(j.cluster.Exclusively(ctx, "repo "+p.Repo, true, p.run))
		}
		p.Done, p.Expired = true, j.expired
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err := j.report(p.Collected); err != nil {
			return err
		}
	}
	return j.endDoubt(passes)
}

// endDoubt follows a run that has left no repo with anything beyond the catalogue.
func (j *job) endDoubt(passes []*pass) error {
	failed := slices.ContainsFunc(passes, func(p *pass) bool { return p.failure != nil })
	if j.owner.Doubt.IsZero() && j.owner.Gap == (format.Gap{}) || failed || !j.Held || !j.Strays || j.Repo != "" || j.DryRun {
		return nil
	}
	j.owner.Doubt, j.owner.Gap = time.Time{}, format.Gap{}
	return j.catalog.Objects.SetOwner(j.ctx, j.owner)
}

// passes opens the repos. It refuses a volume that does not own them before anything changes.
func (j *job) passes() (passes []*pass, err error) {
	self, err := j.policies.Identity(j.ctx)
	if err != nil {
		return nil, err
	}
	if self.ReadOnly {
		return nil, errors.New("this volume is a drill, and may only read its repos")
	}
	repos, err := j.policy.Choose(j.Repo)
	if err != nil {
		return nil, err
	}
	for _, r := range repos {
		p := &pass{job: j, Collected: agentapi.Collected{Repo: r.Name}, packLimit: uint64(min(r.ChunkSize, object.MaxPack))}
		passes = append(passes, p)
		if !p.open(self) && errors.Is(p.failure, repo.ErrNotOwner) {
			return nil, p.failure
		}
	}
	return passes, nil
}

// closed reports whether an object will gain no more references. It may have changed since its record was read.
func (j *job) closed(obj *format.Object) (bool, error) {
	if left, known := j.writers[obj.Writer]; known || obj.Writer == 0 {
		return left || obj.Writer == 0, nil
	}
	status, err := j.cluster.Status(j.ctx)
	if err != nil {
		return false, err
	}
	j.writers[obj.Writer] = !slices.ContainsFunc(status.Nodes, func(n cluster.Node) bool { return n.ID == obj.Writer && !n.Lost })
	return j.writers[obj.Writer], nil
}

// eachLive passes an object's references, less those that a dry run would have dropped, until fn returns false.
func (j *job) eachLive(id format.ObjectID, fn func(format.Ref) bool) error {
	for entry, limit := uint32(0), 4; ; limit = min(limit*8, 4096) {
		refs, err := j.catalog.Objects.Refs(j.ctx, id, entry, limit)
		if err != nil {
			return err
		}
		for _, ref := range refs {
			if !j.doomed[format.Label{Ino: ref.Ino, Version: ref.Version}] && !fn(ref) {
				return nil
			}
		}
		if len(refs) < limit {
			return nil
		}
		entry = refs[len(refs)-1].Entry + 1
		if last := refs[len(refs)-1]; j.doomed[format.Label{Ino: last.Ino, Version: last.Version}] && refs[0].Entry != last.Entry {
			entry-- // another file may share it
		}
	}
}

// A pass is a job's work on one repo.
type pass struct {
	job *job
	agentapi.Collected
	repo      repo.Repo
	packLimit uint64
	// namespace is the one that the repo has been seen to hold.
	namespace backup.Secured
	// unmoved counts the live entries that are still in each pack that is being repacked.
	unmoved map[format.ObjectID]int
	// unplaced is the condemned objects that only a listing of the repo can find.
	unplaced []format.ObjectID
	failure  error // the last
	reported time.Time
}

func (p *pass) open(self repo.Identity) bool {
	r, err := p.job.policy.Open(p.Repo)
	if err != nil {
		return p.note(err)
	}
	health, err := r.Health(p.job.ctx)
	if err == nil && health.Owner.Supersedes(self) {
		err = fmt.Errorf("repo %s: %w", p.Repo, repo.NotOwner(health.Owner, self))
	}
	if err == nil {
		p.repo = r
	}
	return p.note(err)
}

func (p *pass) run() error {
	j := p.job
	use, err := j.catalog.Objects.RepoUse(j.ctx, p.Repo)
	p.Total = 2 * use.Objects
	if err != nil { // two of the three steps run
		return err
	}
	if j.RepackBelow > 0 {
		if err := p.repack(); err != nil {
			return err
		}
	}
	if err := p.storeNamespace(); err != nil {
		return err
	}
	if err := p.removeDead(); err != nil || !j.Strays {
		return err
	}
	return p.removeStrays()
}

// storeNamespace comes after all that drops references. If it fails, what the repo has stands.
func (p *pass) storeNamespace() (err error) {
	j := p.job
	if j.DryRun {
		journals, _, err := j.catalog.Objects.MetadataBackups(j.ctx)
		p.namespace = backup.Secured{First: journals[p.Repo].Current.First, Horizon: ^format.Seq(0)}
		return err
	}
	p.namespace, err = j.backups.Writer(j.policy, backup.DefaultLimits).Secure(j.ctx, p.Repo)
	if err != nil && !j.Force {
		p.note(fmt.Errorf("%w; objects that the older namespace needs are kept; if the repo is full, --force deletes them", err))
	}
	return j.node.Commits.Sync(j.ctx)
}

// note keeps a problem, and reports whether there was none.
func (p *pass) note(err error) bool {
	if err != nil {
		p.failure = err
		if len(p.Problems) < maxProblems {
			p.Problems = append(p.Problems, err.Error())
		}
	}
	return err == nil
}

// saw counts an object, and now and then reports progress.
func (p *pass) saw() error {
	p.Seen++
	if time.Since(p.reported) < reportInterval {
		return p.job.ctx.Err()
	}
	p.reported = time.Now()
	return p.job.report(p.Collected)
}
