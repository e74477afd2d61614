package gc

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/confirm"
	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/catalog/trash"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxRenewals bounds how often the evidence for one deletion is gathered again. A renewal reads back only
// what has changed, and if even its probes take longer than evidence stays fresh, another would be no better.
const maxRenewals = 2

// backupFreshFor keeps the rereading of a large metadata backup to a small share of a pass.
func backupFreshFor(took time.Duration) time.Duration { return max(10*time.Minute, 10*took) }

// evidence says whether an object may be deleted.
type evidence struct {
	safe bool
	// began is when the confirming of other copies began; zero if nothing had to be confirmed.
	began time.Time
}

// renewEvidence gathers evidence again if it is too old to delete an object on.
func (p *pass) renewEvidence(record format.Object, e evidence) (_ evidence, err error) {
	for i := 0; i < maxRenewals && err == nil && e.safe && !e.began.IsZero() && time.Since(e.began) > confirm.FreshFor; i++ {
		e, err = p.gatherEvidence(record)
	}
	return e, err
}

// storeAndVerify updates and reads the repo's metadata backup, and notes how long that reading serves.
func (p *pass) storeAndVerify() (backup.Verified, error) {
	j, began := p.job, time.Now()
	verified, err := j.backups.Writer(j.policy, backup.DefaultLimits).StoreAndVerify(j.ctx, p.Repo)
	if verified.Horizon >= p.backup.Horizon {
		p.backupFreshUntil = time.Now().Add(j.BackupFreshFor(time.Since(began)))
	}
	return verified, err
}

// renewBackup reads the metadata backup again once a pass has gone on for long. It fails
// unless the repo still has one that is as new as that by which the objects have been judged.
func (p *pass) renewBackup() error {
	if p.job.Force || p.backup.Horizon == 0 || time.Now().Before(p.backupFreshUntil) {
		return nil
	}
	verified, err := p.storeAndVerify()
	if verified.Horizon >= p.backup.Horizon {
		return nil
	}
	return errors.Join(fmt.Errorf("repo %s: its stored namespace can no longer be read, so the rest of its garbage is kept", p.Repo), err)
}

// gatherEvidence finds out whether an object that nothing refers to can go without taking
// the last readable copy of something with it.
//
// It may hold the same contents as another: it was repacked, or was the second of two copies.
// The catalogue names that other one, whose disks may have failed since it was written. This
// object would then be the only one from which a recovery could get the file. So the object's
// own table is read, and every version in it that still exists is confirmed where it is recorded.
func (p *pass) gatherEvidence(record format.Object) (evidence, error) {
	j := p.job
	if j.Force || record.Image != (format.ObjectID{}) {
		return evidence{safe: true}, nil
	}
	obj := objectio.Object{Object: record, Store: p.repo}
	tail, err := obj.ListedTail(j.ctx, p.repo)
	switch {
	case j.ctx.Err() != nil:
		return evidence{}, j.ctx.Err()
	case err != nil && obj.IsDamage(j.ctx, err):
		return evidence{safe: true}, nil // nothing could be had from it
	case err == nil && tail.Link != nil:
		// What is left of an old metadata backup may be the last that can be read, until the present one
		// has been. And a write that seemed to fail may have succeeded. Its object is in no chain of the
		// catalogue, but a recovery would use it, so it stays while it is newer than what has been read.
		isNewer := tail.Link.Epoch == j.owner.Epoch && tail.Link.Horizon > p.backup.Horizon
		return evidence{safe: p.backup.Horizon != 0 && !isNewer}, nil
	case err != nil:
		// The failure may pass, and until then there is no telling what the object holds.
		p.noteKept(record.ID, fmt.Errorf("it cannot be read just now: %w", err))
		return evidence{}, nil
	}
	needed, err := j.versionsInSuccessors(record.ID)
	if err != nil {
		return evidence{}, err
	}
	var last format.Label
	for _, e := range tail.Table.Entries {
		label := format.Label{Ino: e.Ino, Version: e.Part.Version}
		if label == last {
			continue
		}
		last = label
		versions, err := j.catalog.Copies.VersionsOf(j.ctx, label)
		if err != nil {
			return evidence{}, err
		}
		needed = append(needed, slices.DeleteFunc(versions, func(v format.Label) bool { return j.wouldExpire[v] })...)
	}
	if len(needed) == 0 {
		return evidence{safe: true}, nil
	}
	began := time.Now()
	cause, err := j.confirmAll(needed)
	if cause != nil {
		p.noteKept(record.ID, fmt.Errorf("it has contents whose recorded copy cannot be read: %w", cause))
	}
	return evidence{safe: cause == nil && err == nil, began: began}, err
}

// versionsInSuccessors returns the contents in the objects to which restored files have moved from
// one, and moved on from those. A file that is restored from the trash has a new inode number, while
// the object's table has the old. So the table alone would not lead to that file, and the object
// would be deleted without its copy being confirmed.
func (j *job) versionsInSuccessors(id format.ObjectID) (versions []format.Label, err error) {
	for line, i := []format.ObjectID{id}, 0; i < len(line); i++ {
		obj, err := j.catalog.Objects.Get(j.ctx, line[i])
		if errors.Is(err, objects.ErrNoObject) {
			continue
		}
		if err == nil && i > 0 {
			err = j.eachLive(obj.ID, func(ref format.Ref) bool {
				versions = append(versions, format.Label{Ino: ref.Ino, Version: ref.Version})
				return true
			})
		}
		if err != nil {
			return nil, err
		}
		for _, next := range obj.Successors {
			if !slices.Contains(line, next) {
				line = append(line, next)
			}
		}
	}
	return versions, nil
}

// confirmAll returns why one of some versions has no readable copy, if so. It begins a check of its
// own, since a pass can take hours, and evidence from its start would be too old.
func (j *job) confirmAll(versions []format.Label) (cause, err error) {
	check, err := j.newCheck()
	for err == nil && len(versions) > 0 {
		var verdicts []confirm.Verdict
		verdicts, err = check.Files(j.ctx, versions, confirm.Readable)
		if i := slices.IndexFunc(verdicts, func(v confirm.Verdict) bool { return v.Grade < confirm.Readable }); i >= 0 {
			return verdicts[i].Cause, err
		}
		versions = versions[len(verdicts):]
	}
	return nil, err
}

func (j *job) newCheck() (*confirm.Check, error) {
	check, err := j.confirmer.Begin(j.ctx)
	check.DryRun = j.DryRun
	return check, err
}

// noteKept tells of the first object that is kept for want of evidence, and counts them all.
func (p *pass) noteKept(id format.ObjectID, why error) {
	p.Kept++
	if p.Kept == 1 {
		p.noteProblem(fmt.Errorf("object %s is kept, since %w; mend that, or if the loss is certain, pass --force", id, why))
	}
}

// expireTrash drops the contents that have been in the trash for long enough. It keeps earlier
// contents of a file for as long as its newest copy cannot be read: they may be all that is left of it.
func (j *job) expireTrash() error {
	// No one can read what they restore from the trash, or see that they need to, while a key is missing.
	if err := j.policy.CheckKeys(j.ctx); err != nil {
		j.trashKept = fmt.Errorf("the trash does not expire for now: %w", err)
		return j.ctx.Err()
	}
	check, err := j.newCheck()
	if err != nil {
		return err
	}
	err = j.catalog.Trash.Expire(j.ctx, trash.Expiry{
		DryRun: j.DryRun,
		Confirm: func(newest format.Label) (bool, error) {
			if j.Force {
				return true, nil
			}
			v, err := check.File(j.ctx, newest, confirm.Readable)
			if v.Grade < confirm.Readable && j.trashKept == nil && err == nil {
				j.trashKept = fmt.Errorf("earlier contents of inode %d stay in the trash, since its newest copy cannot be read: %w", newest.Ino, v.Cause)
			}
			return v.Grade >= confirm.Readable, err
		},
		Dropped: func(l format.Label) error {
			j.expired++
			if !j.DryRun {
				return nil
			}
			j.wouldExpire[l] = true
			ids, err := j.catalog.Copies.ObjectsOf(j.ctx, l)
			for _, id := range ids {
				j.wouldShrink[id] = true
			}
			return err
		},
	})
	// Objects are listed from the last commit, so without this the run would miss what has just been dropped.
	return errors.Join(err, j.node.Leader.SyncAll(j.ctx))
}
