// Package backup keeps a backup of the volume's metadata in each repo, so that the
// volume can be rebuilt without its device.
//
// It follows the change index, and writes a record of each inode that it
// meets. Begun from nothing, that gives an image; kept up, the changes since.
// Whenever it reaches the end of the index, the newest records add up to the
// volume at that moment, so no snapshot has to be held. Once the changes outweigh
// the image, a second chain is begun beside the first, and replaces it on catching up.
//
// Each object is read back before its chain refers to it, and an old chain is deleted
// only once all of the new one has been read. So a failure or a crash leaves a repo
// with an older backup, and never with less than it had.
package backup

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog"
	records "github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/retention"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Limits shape the chains.
type Limits struct {
	// Page is how many changes are read at once, and Bytes about the longest object.
	Page, Bytes int
	// Overhead is what an object weighs beyond its bytes. Slack is how much the
	// changes may outweigh the image.
	Overhead, Slack uint64
}

// DefaultLimits give a small volume a new image after about 256 objects.
var DefaultLimits = Limits{Page: 32768, Bytes: 8 << 20, Overhead: 64 << 10, Slack: 16 << 20}

// maxClockAge is how old the volume's clock may grow in the backup of an idle volume.
// A recovered volume's clock goes on from there, so retention ends later by as much.
const maxClockAge = time.Hour

// A Manager holds the parts of a node that metadata backups need.
type Manager struct {
	catalog *catalog.Catalog
	cluster *cluster.View
	commits *node.Committer
	inodes  *inode.Store
	volume  blockdev.VolumeID
}

// NewManager returns the manager for a member's volume.
func NewManager(m *member.Member) *Manager {
	return &Manager{catalog: m.Catalog, cluster: m.Cluster, commits: m.Node.Commits, inodes: m.Inodes, volume: m.Volume.ID}
}

// A Writer keeps the metadata backup in the repos of one configuration.
type Writer struct {
	*Manager
	policy *policy.Policy
	limits Limits
}

// Writer returns a writer for the repos of p. All but tests pass DefaultLimits.
func (m *Manager) Writer(p *policy.Policy, limits Limits) Writer {
	return Writer{Manager: m, policy: p, limits: limits}
}

// Store returns once a repo has every change finished before the call. It
// returns the time up to which the repo has all changes, even if it fails.
func (w Writer) Store(ctx context.Context, name string) (horizon format.Seq, err error) {
	return w.run(ctx, name, false)
}

// Maintain is Store, and then replaces the chain if that is due.
func (w Writer) Maintain(ctx context.Context, name string) error {
	_, err := w.run(ctx, name, true)
	return err
}

// run excludes other writers for one object of a new image at a time, so that Store need not wait for all of them.
func (w Writer) run(ctx context.Context, name string, renew bool) (horizon format.Seq, err error) {
	restarted := false
	for more := true; more && err == nil; {
		err = w.cluster.Exclusively(ctx, "namespace "+name, true, func() error {
			u, err := w.begin(ctx, name)
			if err != nil {
				return err
			}
			more, err = u.step(renew)
			horizon = u.horizon()
			return err
		})
		// An image that took long may have been damaged before it was finished. One more is worth a try.
		if errors.Is(err, errBrokenChain) && !restarted {
			more = true
			err = nil
			restarted = true
		}
	}
	if err = cmp.Or(err, w.noteOutcome(ctx, name, err)); err != nil {
		err = fmt.Errorf("store the namespace in repo %s: %w", name, err)
	}
	return horizon, err
}

// An update is one node's sole use of one repo's metadata backup.
type update struct {
	Writer
	ctx   context.Context
	repo  repo.Repo
	link  object.Link
	round uint64
	// key is the one that encrypts now; zero in a plain repo.
	key format.KeyID
	// state is as stored, and idle is a later horizon that needed no object.
	state       format.MetadataBackup
	idleHorizon format.Seq
}

func (w Writer) begin(ctx context.Context, name string) (*update, error) {
	backups, round, err := w.catalog.Objects.MetadataBackups(ctx)
	if err != nil {
		return nil, err
	}
	owner, err := w.catalog.Objects.Owner(ctx)
	if err != nil {
		return nil, err
	}
	u := &update{Writer: w, ctx: ctx, round: round, state: backups[name]}
	u.state.Repo = name
	u.link.Volume = w.volume
	u.link.Epoch = owner.Epoch
	u.link.IncompleteBefore = owner.IncompleteBefore
	u.link.Gap = owner.Gap
	u.link.Repos = w.policy.RepoNames()
	u.repo, err = w.policy.Open(name)
	if err != nil {
		return nil, err
	}
	return u, u.loadKeys()
}

// loadKeys fails if the key file lacks the current key, so that nothing is stored or dropped without it.
func (u *update) loadKeys() error {
	name := u.state.Repo
	key, err := u.policy.Keys(name).Current(u.ctx)
	u.key = key.ID
	if err != nil || u.key == (format.KeyID{}) {
		return err
	}
	only, err := u.catalog.Objects.SettleOnlyEncrypted(u.ctx, name)
	if only {
		u.link.OnlyEncrypted = name
	}
	return err
}

// isUsable reports whether a chain can go on. After a change of configuration its repo may be another place.
// A new key needs a new chain, or the backup would go on needing the old key, and be open to whoever has that.
func (u *update) isUsable(c *format.BackupChain) bool {
	return c.First != format.ObjectID{} && !c.Broken && c.Round == u.round && c.Key == u.key
}

func (u *update) horizon() format.Seq {
	if !u.isUsable(&u.state.Current) {
		return 0
	}
	return max(u.state.Current.Horizon, u.idleHorizon)
}

// step brings the current chain up to date, or adds an object to the next.
func (u *update) step(renew bool) (more bool, err error) {
	current := &u.state.Current
	if u.isUsable(current) && (!renew || !u.isUsable(&u.state.Next) || time.Since(current.Stored) > u.policy.Recovery.Every) {
		err := u.extend(*current, func(b *format.MetadataBackup, c format.BackupChain) { b.Current = c })
		if !errors.Is(err, changes.ErrCursorExpired) {
			outweighed := current.ChangesCost > current.ImageCost+u.limits.Slack
			if err != nil || current.Behind || !renew || !outweighed {
				return current.Behind, err
			}
		}
	}
	return u.stepImage()
}

func (u *update) stepImage() (more bool, err error) {
	place := func(b *format.MetadataBackup, c format.BackupChain) {
		b.Next = c
		if !c.Behind {
			b.Current = c
			b.Next = format.BackupChain{}
		}
	}
	err = changes.ErrCursorExpired
	if u.isUsable(&u.state.Next) {
		err = u.extend(u.state.Next, place)
	}
	if errors.Is(err, changes.ErrCursorExpired) {
		err = u.extend(format.BackupChain{Round: u.round, Key: u.key}, place)
	}
	if more = u.state.Next.Behind; err == nil && !more {
		err = u.dropOld()
	}
	return more, err
}

// extend adds an object to a chain, unless it has nothing to say.
func (u *update) extend(c format.BackupChain, place func(*format.MetadataBackup, format.BackupChain)) error {
	body, next, horizon, err := u.read(records.ProgressOf(&c))
	if err != nil {
		return err
	}
	u.link.Clock, err = retention.StoredClock(u.ctx, u.inodes)
	if err != nil {
		return err
	}
	clockIsOld := u.link.Clock.Time.Sub(c.Clock) > maxClockAge
	// The log is read after the records, so that it has the entry of each act that they show.
	log, err := u.readAudit(c.AuditLast)
	if err != nil {
		return err
	}
	if log.more {
		horizon = 0
	}
	if count, _ := body.Size(); count == 0 && horizon != 0 && !c.Behind {
		// This holds even if the entries cannot be stored, so they keep no full repo from being collected.
		u.idleHorizon = horizon
		if log.last == c.AuditLast && !clockIsOld {
			return nil
		}
	}
	c.AuditLast = log.last
	u.link.AuditLast, u.link.AuditBytes = log.last, int64(len(log.frame))
	u.link.Previous = c.Last
	u.link.Horizon = horizon
	raw, err := body.Finish(&u.link)
	if err != nil {
		return err
	}
	raw = append(log.frame, raw...)
	cost := uint64(len(raw)) + u.limits.Overhead
	if c.Horizon == 0 {
		c.ImageCost += cost
	} else {
		c.ChangesCost += cost
	}
	c.Position = next.Position
	c.Began = next.Began
	c.NextPast = next.NextPast
	c.Behind = horizon == 0
	if !c.Behind {
		c.Horizon = horizon
		c.Stored = time.Now()
		c.Clock = u.link.Clock.Time
	}
	return objectio.Write(u.ctx, u.catalog, u.state.Repo, func(id format.ObjectID) error {
		obj, err := u.put(id, raw)
		if err != nil {
			return err
		}
		c.First = cmp.Or(c.First, id)
		c.Last = id
		state := u.state
		place(&state, c)
		obj.Image = c.First
		if err = u.catalog.Objects.AdvanceBackup(u.ctx, u.state, state, obj.Object); err == nil {
			u.state = state
		}
		return err
	})
}

// put writes an object and reads it back, because every later object of its chain is useless without it.
func (u *update) put(id format.ObjectID, raw []byte) (*objectio.Object, error) {
	obj := objectio.New(id, u.state.Repo, u.repo)
	obj.Size = uint64(len(raw))
	err := obj.PutWithRetries(func() (repo.Placement, repo.Report, error) {
		return u.repo.Put(u.ctx, repo.ID(id), bytes.NewReader(raw))
	})
	if err != nil {
		return nil, err
	}
	return obj, obj.ReadBackAs(u.ctx, raw)
}

// read gathers records until the end of the index, or until they fill an object.
func (u *update) read(from records.Progress) (body *object.BackupBuilder, next records.Progress, horizon format.Seq, err error) {
	if body, err = object.NewBackupBuilder(); err != nil {
		return nil, next, 0, err
	}
	for size := 0; horizon == 0 && size < u.limits.Bytes; {
		page, err := u.catalog.Backup.Records(u.ctx, from, u.limits.Page)
		if err == nil {
			err = body.Add(page.Records)
		}
		if err != nil {
			return nil, next, 0, err
		}
		count, compressed := body.Size()
		from = page.Next
		horizon = page.Horizon
		size = max(count, compressed)
	}
	return body, from, horizon, nil
}

// StoreAll is Store for every repo. One backup is enough to recover from, so it
// fails only if no repo could be brought up to date, and logs lesser failures.
func (w Writer) StoreAll(ctx context.Context, log *slog.Logger) error {
	if len(w.policy.Repos) == 0 {
		return nil
	}
	failures := w.policy.EachRepo(func(name string) error {
		_, err := w.Store(ctx, name)
		return err
	})
	err := errors.Join(failures...)
	switch {
	case err == nil || ctx.Err() != nil:
		return ctx.Err()
	case slices.Contains(failures, nil):
		log.Warn("could not store the namespace; will try again", slog.String("error", err.Error()))
		return nil
	}
	return err
}
