// Package recovery fills an empty volume from repos alone.
//
// It lists the objects and reads what each says of itself. The newest metadata backup
// that can be read gives the inodes, and the tables of the other objects give their
// copies. The two meet in a temporary database, so memory does not grow with the
// volume. No file data is read.
//
// All of that is read before the repos change hands, so an error that may pass ends
// a recovery with nothing changed. The volume is then marked unfinished, and cannot
// be joined, until all is in place. [Run] has the order of the steps.
//
// A recovery deletes nothing, but the new volume's agent will delete whatever its catalogue
// does not need. So the danger is a catalogue that is wrongly taken for complete. If anything
// may have been missed, the old backups and the doubtful objects are held, and inode numbers
// and versions are skipped, so that a later recovery can make more of them.
package recovery

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/settings"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Fate says how a file differs from the metadata backup.
type Fate string

// The fates of files.
const (
	NoCopy Fate = "no copy" // it is left out
	Older  Fate = "older"   // it has earlier contents, with their size and mtime
	Newer  Fate = "newer"   // it has later contents
	Found  Fate = "found"   // the backup never had it, and it is under lost+found
	// Outside is a file that is offline, and that only an outside agent can stage.
	Outside Fate = "outside"
)

// A Finding is a file that did not come back exactly as the backup has it.
type Finding struct {
	Path string
	Fate Fate
	// Lost is set if contents that had been archived are missing.
	Lost bool
}

// A Summary is the outcome.
type Summary struct {
	// AsOf is the time of the backup; zero if none could be read.
	AsOf                                time.Time
	Files, Directories, Others, Trashed uint64
	Bytes                               uint64
	// Fates counts the findings, and Lost those that are.
	Fates map[Fate]uint64
	Lost  uint64
	// Problems counts what could not be read.
	Problems uint64
	// LeftOut is the repos that the old volume had, and the configuration lacks.
	LeftOut []string
	// Notes tells of garbage that could not be looked for, and of what no key has authenticated.
	Notes []string
	// Held is set if the old backups are kept, because the recovery had a gap.
	Held bool
	// Earlier is set if another backup may be wanted instead.
	Earlier *Earlier
}

// Options say what to recover, and where to tell of it. Only Config is required.
type Options struct {
	Config []byte
	// Drill changes nothing in the repos. Partial goes on though objects may be out of sight.
	Drill, Partial bool
	// Epoch, if set, picks the owner whose backup to use.
	Epoch uint64
	// Moment, if set, is the time as of which the files are wanted.
	Moment time.Time
	// MetaDevice is as in member.Options. Only Recover uses it.
	MetaDevice string
	Open       func(config.Repo, repo.Identity) (repo.Repo, error)
	Finding    func(Finding) error
	Problem    func(error)
	// Progress is told how many objects have been read, and then how many inodes written, out of how many.
	Progress func(stage string, done, total uint64)
}

type recovery struct {
	Options
	Summary
	ctx          context.Context
	catalog      *catalog.Catalog
	cluster      *cluster.View
	numbers      *node.Numbers
	inodes       *inode.Store
	files        fs.Session
	volumeConfig *settings.Config
	volume       blockdev.VolumeID

	config  *config.Config
	owner   format.ArchiveOwner
	repos   map[string]*encryption.Repo
	scratch *scratch

	// degraded is set if any component had failed.
	degraded bool
	// listings counts the passes over the repos.
	listings uint8
	// objectErrors is what the last pass could not read, and backupErrors is what has
	// kept a newer backup from being used.
	objectErrors, backupErrors []error

	chains map[format.ObjectID]*link
	// backup ends the backup that is used, and lastChange is its highest sequence number.
	backup     object.Link
	lastChange format.Seq
	// logs has the chains whose audit logs are to be merged, as far as scratch has their frames.
	logs [][]*link
	// highest is the highest inode number or position that anything names.
	highest uint64

	// keyWarnings is what is amiss with key files that can be used.
	keyWarnings []string
	// plainBackupIn is the encrypted repo whose plain backup is used, if any.
	plainBackupIn string
	// reach and snapshots are those of the backup. The reach is zero if that has no history.
	reach     format.HistoryReach
	snapshots []format.Snapshot
}

// Recover joins the volume on a device, and calls Run.
func Recover(ctx context.Context, device string, o Options) (Summary, error) {
	m, err := member.Join(ctx, device, member.Options{MetaDevice: o.MetaDevice, NoKill: true, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		return Summary{}, err
	}
	summary, err := Run(ctx, m, o)
	return summary, errors.Join(err, m.Close(context.WithoutCancel(ctx)))
}

func (o Options) withDefaults() Options {
	if o.Open == nil {
		o.Open = backend.Open
	}
	if o.Finding == nil {
		o.Finding = func(Finding) error { return nil }
	}
	if o.Problem == nil {
		o.Problem = func(error) {}
	}
	if o.Progress == nil {
		o.Progress = func(string, uint64, uint64) {}
	}
	return o
}

// Run recovers into the volume of m, which must be empty and have no other node.
func Run(ctx context.Context, m *member.Member, o Options) (_ Summary, err error) {
	r := &recovery{
		Options: o.withDefaults(), ctx: ctx, chains: map[format.ObjectID]*link{},
		catalog: m.Catalog, cluster: m.Cluster, numbers: m.Node.Numbers, inodes: m.Inodes,
		files: m.Files.Maintenance(), volumeConfig: m.Files.Config, volume: m.Volume.ID,
	}
	r.Fates = map[Fate]uint64{}
	r.config, err = config.Parse(o.Config)
	if err != nil {
		return r.Summary, err
	}
	r.scratch, err = newScratch()
	if err != nil {
		return r.Summary, err
	}
	defer func() { err = errors.Join(err, r.scratch.close()) }()
	steps := []func() error{
		// These change nothing, so a failure leaves the repos with their owner, and the volume empty.
		r.checkVolume,
		r.checkKeys,
		r.findOwner,
		r.checkRepos,
		r.read,
		r.requireKeys,
		rollback{r}.checkMoment,
		// From here on the old owner can neither write nor delete.
		r.takeOver,
		r.readAgain,
		r.build,
		r.adoptKeys,
		r.restoreRetention,
		r.recoverAudit,
		// This makes the volume usable, and so comes last.
		r.finish,
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return r.Summary, err
		}
	}
	return r.Summary, nil
}

// withRetries is for calls that would otherwise give up on a busy server within seconds.
func (r *recovery) withRetries() context.Context {
	return repo.WithRetryTimeout(r.ctx, repo.RetryTimeout(r.ctx, time.Minute))
}

// checkVolume refuses a volume that is in use or has files. Inodes come back under their old
// numbers, which would collide with those of any file that is there, or that another node makes.
func (r *recovery) checkVolume() error {
	status, err := r.cluster.Status(r.ctx)
	if err != nil {
		return err
	}
	if len(status.Nodes) > 1 {
		return errors.New("the volume is in use; recover into a new one, from scoutctl mkfs")
	}
	untouched, err := r.catalog.Backup.VolumeIsEmpty(r.ctx)
	if err == nil && !untouched {
		err = errors.New("the volume is not empty; recover into a new one, from scoutctl mkfs")
	}
	return err
}

// findOwner chooses the new volume's epoch. It is above that of every repo, since an earlier
// recovery may have been interrupted when only some of them had changed hands.
func (r *recovery) findOwner() error {
	if len(r.config.Repos) == 0 {
		return errors.New("the configuration has no repo to recover from")
	}
	r.owner.Drill = r.Drill
	for i, cfg := range r.config.Repos {
		owner, err := backend.Owner(r.withRetries(), cfg)
		if err != nil {
			return fmt.Errorf("%w; bring the repo back, or leave it out of the configuration", err)
		}
		if i > 0 && owner.Archive != r.owner.Archive {
			return fmt.Errorf("repos %s and %s are of different archives; leave one out", r.config.Repos[0].Name, cfg.Name)
		}
		// Whatever takeOver would refuse must be found before any repo has changed hands. Otherwise the
		// old volume would have lost some of its repos to a recovery that cannot finish.
		if !r.Drill {
			if err := backend.Check(r.ctx, cfg, &cfg, owner); err != nil {
				return err
			}
		}
		r.owner.Archive = owner.Archive
		r.owner.Epoch = max(r.owner.Epoch, owner.Epoch+1)
	}
	return nil
}

// checkRepos opens the repos for reading. It refuses a repo with so many failed components that
// whole objects may be out of sight, unless Partial is set. Their files would seem to have no copy,
// and a disk that was merely not mounted would pass for a loss.
func (r *recovery) checkRepos() error {
	r.repos = map[string]*encryption.Repo{}
	empty := true
	for _, cfg := range r.config.Repos {
		opened, err := r.Open(cfg, repo.Identity{Archive: r.owner.Archive, ReadOnly: true})
		if err != nil {
			return err
		}
		health, err := opened.Health(r.withRetries())
		if err != nil {
			return err
		}
		failed := slices.IndexFunc(health.Components, func(c repo.Component) bool { return c.Err != nil })
		if health.Margin < 0 && failed >= 0 && !r.Partial {
			return fmt.Errorf("repo %s has too many failed components to read every object (%s: %w); bring them back, or pass --partial to do without",
				cfg.Name, health.Components[failed].Name, health.Components[failed].Err)
		}
		r.repos[cfg.Name] = encryption.Wrap(opened, r.keysOf(cfg), r.owner.Archive)
		r.degraded = r.degraded || failed >= 0
		for _, err := range opened.List(r.ctx) {
			empty = false
			if err != nil && !r.Partial {
				return fmt.Errorf("%w; mend that, or pass --partial to do without", err)
			}
			break
		}
	}
	if empty {
		return errors.New("the repos hold no objects")
	}
	return nil
}

// read loads the objects and the metadata backup. It refuses a backup that needs a feature which
// the volume lacks, while there is still time to upgrade the volume and start again.
func (r *recovery) read() error {
	if _, err := r.listObjects(); err != nil {
		return err
	}
	if err := r.loadBackup(); err != nil {
		return err
	}
	if err := r.loadAudit(); err != nil {
		return err
	}
	missing, err := r.missingFeatures()
	if err != nil || missing == 0 {
		return err
	}
	return fmt.Errorf("nothing has changed, as the stored namespace does not fit: %w, and then recover again", format.FeatureError{Missing: missing})
}

// missingFeatures returns those that the loaded backup uses, and that the volume lacks.
func (r *recovery) missingFeatures() (format.Features, error) {
	has := r.inodes.Features()
	if has == format.AllFeatures {
		return 0, nil
	}
	var used format.Features
	if r.backup.Clock.Started() || r.config.Retains() {
		used = format.FeatureRetention
	}
	if len(r.logs) > 0 {
		used |= format.FeatureAudit
	}
	if len(r.snapshots) > 0 || !r.Moment.IsZero() {
		used |= format.FeatureHistory
	}
	for ino := range r.scratch.inos(records) {
		record, err := r.scratch.record(ino)
		if err != nil {
			return 0, err
		}
		used |= record.Features()
	}
	return used &^ has, nil
}

// reloadBackup is loadBackup after takeOver, when it is too late to upgrade the volume.
func (r *recovery) reloadBackup() error {
	if err := r.loadBackup(); err != nil {
		return err
	}
	if err := r.loadAudit(); err != nil {
		return err
	}
	missing, err := r.missingFeatures()
	if err != nil || missing == 0 {
		return err
	}
	return fmt.Errorf("the stored namespace has just begun to use %s, which the volume lacks", missing)
}

// readAgain lists the repos once more, now that they cannot change. The old volume may be alive,
// and may have repacked files or stored a newer backup since the first listing. Without this
// the catalogue could name objects that have been deleted, and lack those that replaced them.
//
// What is still unreadable after that is reported as a problem.
func (r *recovery) readAgain() error {
	if !r.Drill || len(r.objectErrors)+len(r.backupErrors) > 0 {
		chainsChanged, err := r.listObjects()
		if err == nil && (chainsChanged || len(r.backupErrors) > 0) {
			err = r.reloadBackup()
		}
		if err != nil {
			return fmt.Errorf("%w (nothing has been deleted; run scoutctl mkfs --force first)", err)
		}
	}
	for _, err := range slices.Concat(r.objectErrors, r.backupErrors) {
		r.problem(err)
	}
	return nil
}

// takeOver makes the new volume the owner of the repos, which shuts out the old one.
//
// The volume is first marked unfinished, durably. If the recovery is then interrupted, no node can
// join it. An agent on a half-filled volume would store a metadata backup that lacks most files,
// under the highest epoch, and the next recovery would prefer that to the complete one.
func (r *recovery) takeOver() error {
	r.owner.Unfinished = true
	if err := r.catalog.Objects.SetOwner(r.ctx, r.owner); err != nil || r.Drill {
		return err
	}
	self := repo.Identity{Archive: r.owner.Archive, Volume: r.volume, Epoch: r.owner.Epoch}
	for _, cfg := range r.config.Repos {
		if err := backend.TakeOwnership(r.withRetries(), cfg, self); err != nil {
			return err
		}
	}
	for _, cfg := range r.config.Repos {
		// The configuration may give a new path. Being its own predecessor, it makes no folder anew.
		if err := backend.Init(r.ctx, cfg, &cfg, self); err != nil {
			return err
		}
	}
	return nil
}

// finish stores the configuration, protects what may have been missed, and only then clears the
// unfinished mark. Commits keep their order, so no crash leaves a usable volume without those holds.
func (r *recovery) finish() error {
	r.dropNeedlessEarlier()
	if err := r.volumeConfig.Apply(r.ctx, r.Config); err != nil {
		return err
	}
	if r.hasGap() {
		if err := r.holdBackups(); err != nil {
			return err
		}
	}
	incomplete := r.Problems > 0 || r.Partial
	if err := (rollback{r}).goBack(); err != nil {
		return err
	}
	if incomplete {
		// The catalogue lacks the objects that could not be read. This keeps the next recovery from
		// taking their files for ones that this volume deleted.
		r.owner.IncompleteBefore = time.Now()
	}
	r.owner.Unfinished = false
	return r.catalog.Objects.SetOwner(r.ctx, r.owner)
}

// mayHaveMissedObjects reports whether the repos may hold contents or a backup that this recovery has not used.
func (r *recovery) mayHaveMissedObjects() bool {
	return r.Problems > 0 || r.Partial || len(r.LeftOut) > 0 || r.Epoch != 0
}

// hasGap reports whether the new volume may lack anything that the old backups have.
// The gap of an earlier recovery lasts until a person has ended it.
func (r *recovery) hasGap() bool {
	return r.mayHaveMissedObjects() || r.degraded || r.Fates[NoCopy]+r.Fates[Older] > 0 || r.backup.Gap != (format.RecoveryGap{})
}

// holdBackups keeps the agent from deleting the old backups once it has stored its own. They are the
// only record of the names and attributes of the files that this recovery left out. It also notes
// the gap, by which a later recovery knows to look behind this volume's backups; see loadBackup.
func (r *recovery) holdBackups() (err error) {
	for id := range r.chains {
		if err := r.catalog.Objects.Hold(r.ctx, id); err != nil {
			return err
		}
	}
	r.Held = !r.Drill
	r.owner.Gap.Base = r.backup.Horizon
	if r.Epoch != 0 {
		return nil // a person has chosen this backup, so the new volume's never gives way to an older one
	}
	r.owner.Gap.Finished, err = r.catalog.Backup.LastSeq(r.ctx)
	return err
}

func (r *recovery) report(f Finding) error {
	r.Fates[f.Fate]++
	if f.Lost {
		r.Lost++
	} else if (rollback{r}).wantsEarlier() {
		return nil // it is about a state that will not stay
	}
	return r.Finding(f)
}

func (r *recovery) problem(err error) {
	r.Problems++
	r.Problem(err)
}
