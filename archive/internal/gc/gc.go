// Package gc gives back the space of what is no longer needed: it expires
// the trash, merges packs that are mostly dead, and deletes objects.
//
// It is safe beside any other work, and may be killed at any point. An object goes only when:
//
//   - no file and no entry of the trash refers to it;
//   - it has no writer that could still add a reference;
//   - the metadata backup in its repo does not need it, so a recovery would not miss it; and
//   - whatever it duplicates has been confirmed where the catalogue has it.
//
// It is then condemned in a commit, deleted from the repo, and forgotten, in that order. A
// crash after the first step leaves a condemned record, from which a later run finishes the job.
//
// A writer commits an id before the repo sees it. So an object with no record is not this
// volume's garbage, and stays: the device may be an old copy.
//
// Nothing goes on the word of a record alone. The metadata backup is read from end to end
// first, a new pack is read back before any file moves to it, and where an object or
// the trash holds contents of a file that still exists, that file's copy is confirmed.
// What cannot be confirmed is kept and reported. Only a person's Force overrides that.
// While a repo lacks a key, nothing is deleted from it, and the trash does not expire.
// Evidence that has grown old by the time of a deletion is gathered again.
//
// The catalogue's index leads to the objects that have no reference or are mostly dead, so a run
// with nothing to do reads no others, and no metadata backup. Only the search for strays lists a repo.
package gc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/confirm"
	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	maxProblems    = 10
	reportInterval = 200 * time.Millisecond
)

// A Collector collects the garbage of one volume's repos. It is safe for concurrent use.
type Collector struct {
	// BackupFreshFor says how long a reading of a metadata backup serves, given how long it took. New sets it.
	BackupFreshFor func(took time.Duration) time.Duration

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
		policies: policies, confirmer: confirmer, backups: backups, BackupFreshFor: backupFreshFor,
	}
}

// Collect serves one request, and passes its progress and each repo's outcome to report.
// A repo that fails is reported, and does not stop the others.
func (c *Collector) Collect(ctx context.Context, request *agentpb.CollectRequest, report func(*agentpb.Collected) error) error {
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
	*agentpb.CollectRequest
	ctx    context.Context
	policy *policy.Policy
	report func(*agentpb.Collected) error

	owner format.ArchiveOwner
	// indexed is set if the catalogue can pick objects without reading every record.
	indexed bool
	// expired is the number of files that left the trash, and wouldExpire those that would in a dry run.
	expired     uint64
	wouldExpire map[format.Label]bool
	// wouldShrink is the objects that would lose references with those, which no index shows.
	wouldShrink map[format.ObjectID]bool
	// trashKept says why some of the trash has outstayed its time, if so.
	trashKept error
	// readPace and deletePace hold the job to its rates.
	readPace, deletePace repo.RateLimiter
	// writerLeft says which of the nodes that were found writing have left.
	writerLeft map[format.MemberID]bool
}

func (j *job) run(ctx context.Context) error {
	j.readPace.Rate = j.Rate
	j.deletePace.Rate = j.DeleteRate
	j.ctx = repo.WithMeter(ctx, func(bytes int) error { return j.readPace.Wait(ctx, bytes) })
	j.wouldExpire = map[format.Label]bool{}
	j.wouldShrink = map[format.ObjectID]bool{}
	j.writerLeft = map[format.MemberID]bool{}
	// The trash is expired before any repo is collected, so that its objects can go in the same run.
	passes, err := j.openRepos()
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
	j.indexed, err = j.catalog.Objects.IsIndexed(ctx)
	if err != nil {
		return err
	}
	if j.trashKept != nil {
		passes[0].noteProblem(j.trashKept)
	}
	for _, p := range passes {
		if p.repo != nil {
			// A rebuild takes the same name, so that it does not mend an object while that is being deleted.
			p.noteProblem(j.cluster.Exclusively(ctx, "repo "+p.Repo, true, p.run))
		}
		p.Done = true
		p.Expired = j.expired
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err := j.report(p.Collected); err != nil {
			return err
		}
	}
	return j.clearRecoveryState(passes)
}

// clearRecoveryState forgets that a recovery had a gap, and that the catalogue may lack some objects.
// That is true only once a run has deleted all that was held, and all strays, in every repo, without
// a failure. If it were forgotten sooner, the next recovery would take the files in such objects for
// deleted ones, and put them in the trash, from which they expire.
func (j *job) clearRecoveryState(passes []*pass) error {
	failed := slices.ContainsFunc(passes, func(p *pass) bool { return p.failure != nil })
	if j.owner.IncompleteBefore.IsZero() && j.owner.Gap == (format.RecoveryGap{}) || failed || !j.Held || !j.Strays || j.Repo != "" || j.DryRun {
		return nil
	}
	j.owner.IncompleteBefore = time.Time{}
	j.owner.Gap = format.RecoveryGap{}
	return j.catalog.Objects.SetOwner(j.ctx, j.owner)
}

// openRepos returns a pass for each repo of the request. It refuses a volume that does not own them,
// before anything changes. After a recovery the old volume's catalogue knows nothing of what the
// new one needs, so its garbage may be the only copy of the new one's files.
func (j *job) openRepos() (passes []*pass, err error) {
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
		p := &pass{job: j, Collected: agentpb.NewCollected(r.Name), packLimit: uint64(min(r.ChunkSize, object.MaxPack))}
		passes = append(passes, p)
		if !p.open(self) && errors.Is(p.failure, repo.ErrNotOwner) {
			return nil, p.failure
		}
	}
	return passes, nil
}

// isClosed reports whether an object will gain no more references, because its writer has ended
// it or has left the volume. A writer stores an object first and gives files their parts afterwards,
// so until then a finished object looks like garbage, and deleting it would lose the copy being made.
//
// The record may have changed since it was read. Condemn settles that under the object's lock.
func (j *job) isClosed(obj *format.Object) (bool, error) {
	if left, known := j.writerLeft[obj.Writer]; known || obj.Writer == 0 {
		return left || obj.Writer == 0, nil
	}
	status, err := j.cluster.Status(j.ctx)
	if err != nil {
		return false, err
	}
	j.writerLeft[obj.Writer] = !slices.ContainsFunc(status.Nodes, func(n cluster.Node) bool { return n.ID == obj.Writer && !n.Lost })
	return j.writerLeft[obj.Writer], nil
}

// eachLive passes an object's references, less those that a dry run would have dropped, until fn returns false.
func (j *job) eachLive(id format.ObjectID, fn func(format.Ref) bool) error {
	for entry, limit := uint32(0), 4; ; limit = min(limit*8, 4096) {
		refs, err := j.catalog.Objects.Refs(j.ctx, id, entry, limit)
		if err != nil {
			return err
		}
		for _, ref := range refs {
			if !j.wouldExpire[format.Label{Ino: ref.Ino, Version: ref.Version}] && !fn(ref) {
				return nil
			}
		}
		if len(refs) < limit {
			return nil
		}
		entry = refs[len(refs)-1].Entry + 1
		if last := refs[len(refs)-1]; j.wouldExpire[format.Label{Ino: last.Ino, Version: last.Version}] && refs[0].Entry != last.Entry {
			entry-- // another file may share it
		}
	}
}

// A pass is a job's work on one repo.
type pass struct {
	job *job
	*agentpb.Collected
	repo      *encryption.Repo
	packLimit uint64
	// backup is the one that the repo has been seen to hold.
	backup backup.Verified
	// backupFreshUntil is when it must be read again before anything more is deleted.
	backupFreshUntil time.Time
	// unmoved counts the live entries that are still in each pack that is being repacked.
	unmoved map[format.ObjectID]int
	// unplaced is the condemned objects that only a listing of the repo can find.
	unplaced []format.ObjectID
	failure  error // the last
	reported time.Time
}

// open reports whether the repo can be worked on. If not, the pass has the problem.
func (p *pass) open(self repo.Identity) bool {
	r, err := p.job.policy.Open(p.Repo)
	if err != nil {
		return p.noteProblem(err)
	}
	health, err := r.Health(p.job.ctx)
	if err == nil && health.Owner.Supersedes(self) {
		err = fmt.Errorf("repo %s: %w", p.Repo, repo.NotOwner(health.Owner, self))
	}
	if err == nil {
		err = p.checkKeys()
	}
	if err == nil {
		p.repo = r
	}
	return p.noteProblem(err)
}

// checkKeys keeps a pass, even one with Force, out of a repo while one of its keys is missing.
// Until that is back or has been given up, there is no telling what is left to read.
func (p *pass) checkKeys() error {
	if err := p.job.policy.Keys(p.Repo).Check(p.job.ctx); err != nil {
		return fmt.Errorf("%w; until then nothing is deleted from it", err)
	}
	return nil
}

// run is the order of the work on one repo. Repacking drops references, and the metadata backup must
// be newer than the last dropped reference before an object can go, so the backup comes between
// repacking and removal. Strays come last, since removal leaves some for them.
func (p *pass) run() error {
	j := p.job
	use, err := j.catalog.Objects.RepoUse(j.ctx, p.Repo)
	if err != nil {
		return err
	}
	if !j.indexed {
		p.Total = 2 * use.Objects // a request has at most two of the three steps that walk the objects
	}
	if j.RepackBelow > 0 {
		if err := p.repack(); err != nil {
			return err
		}
	}
	list, remove, err := p.findWork(use)
	if err != nil {
		return err
	}
	if !remove {
		return p.storeMetadata()
	}
	if err := p.backUpMetadata(); err != nil {
		return err
	}
	if err := p.removeDead(); err != nil || !list {
		return err
	}
	p.Total = max(p.Total, p.Seen+use.Objects)
	return p.removeStrays()
}

// findWork reports whether the repo is to be listed, and whether anything may have to be removed from it.
func (p *pass) findWork(use format.RepoUsage) (list, remove bool, err error) {
	j := p.job
	if !j.indexed {
		return j.Strays, true, nil
	}
	// The index is read from the last commit, which must have what a repack has just dropped.
	if err := j.node.Commits.Sync(j.ctx); err != nil {
		return false, false, err
	}
	if j.Strays {
		if list, err = p.isListingDue(use); list || err != nil {
			return list, true, err
		}
	}
	remove, err = p.hasGarbage()
	return false, remove, err
}

// backUpMetadata brings the repo's metadata backup up to date, and reads it from end to end.
//
// A recovery uses the newest backup that can be read. If that still names contents which the
// volume has since dropped, and their objects have been deleted, those files cannot be recovered,
// though their later contents may have no copy yet. So an object goes only if the backup that
// was just read is newer than its last reference. If storing fails, the older backup sets the limit.
func (p *pass) backUpMetadata() (err error) {
	j := p.job
	if j.DryRun {
		backups, _, err := j.catalog.Objects.MetadataBackups(j.ctx)
		p.backup = backup.Verified{First: backups[p.Repo].Current.First, Horizon: ^format.Seq(0)}
		return err
	}
	p.backup, err = p.storeAndVerify()
	if err != nil && !j.Force {
		p.noteProblem(fmt.Errorf("%w; objects that the older namespace needs are kept; if the repo is full, --force deletes them", err))
	}
	return j.node.Commits.Sync(j.ctx)
}

// storeMetadata is for a pass that deletes nothing, and so need not read the backup.
func (p *pass) storeMetadata() error {
	j := p.job
	if j.DryRun {
		return nil
	}
	_, err := j.backups.Writer(j.policy, backup.DefaultLimits).Store(j.ctx, p.Repo)
	if !j.Force {
		p.noteProblem(err)
	}
	return j.node.Commits.Sync(j.ctx)
}

// noteProblem keeps a problem, and reports whether there was none.
func (p *pass) noteProblem(err error) bool {
	if err != nil {
		p.failure = err
		if len(p.Problems) < maxProblems {
			p.Problems = append(p.Problems, err.Error())
		}
	}
	return err == nil
}

// countSeen counts an object, and now and then reports progress.
func (p *pass) countSeen() error {
	p.Seen++
	if time.Since(p.reported) < reportInterval {
		return p.job.ctx.Err()
	}
	p.reported = time.Now()
	return p.job.report(p.Collected)
}
