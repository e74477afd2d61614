package gc

import (
	"errors"
	"time"

	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// condemnBatch is how many objects are condemned in one commit, and condemnWithin is how long the first waits for the rest.
	condemnBatch  = 256
	condemnWithin = 2 * time.Second
	// maxUnplaced bounds a pass's memory. The next pass takes the rest.
	maxUnplaced = 1 << 20
)

// removeDead removes the objects of the catalogue that nothing needs.
//
// The list of objects comes from a commit, and is read without locks. Everything that is decided
// from it is therefore provisional until Condemn, which checks again under the object's lock.
func (p *pass) removeDead() error {
	j := p.job
	backups, _, err := j.catalog.Objects.MetadataBackups(j.ctx)
	if err != nil {
		return err
	}
	chains := backups[p.Repo]
	var batch []format.Object
	var oldest time.Time
	err = objectio.Each(j.ctx, j.catalog, p.Repo, func(obj *format.Object) error {
		dead, err := p.isDead(obj, &chains)
		if dead && len(obj.Placement) > 0 {
			dead, err = p.isSafeToDelete(*obj)
		}
		if dead && !j.DryRun {
			dead, err = p.condemn(obj)
		}
		if err != nil {
			return err
		}
		if dead && len(obj.Placement) > 0 {
			if len(batch) == 0 {
				oldest = time.Now()
			}
			batch = append(batch, *obj)
		} else if dead && len(p.unplaced) < maxUnplaced {
			p.unplaced = append(p.unplaced, obj.ID)
		}
		// The evidence for the first object of a batch ages while the rest are gathered, and the copy
		// that was confirmed could fail meanwhile. So a batch is also cut short by time.
		if len(batch) == condemnBatch || len(batch) > 0 && time.Since(oldest) > condemnWithin {
			err = p.deleteCondemned(batch)
			batch = nil
		}
		return errors.Join(err, p.countSeen())
	})
	return errors.Join(err, p.deleteCondemned(batch))
}

// condemn takes an object out of use for good, unless its record has changed since it was judged.
//
// Meanwhile its writer may have stored it and left, or a file may have gained and dropped a
// reference, or it may have been held. Each would make the judgement wrong: a later Dropped, for one,
// means that the metadata backup which was read may need the object. The catalogue itself refuses an
// object that has a reference now.
func (p *pass) condemn(judged *format.Object) (bool, error) {
	return p.job.catalog.Objects.Condemn(p.job.ctx, judged.ID, func(now *format.Object) bool {
		return now.Writer == judged.Writer && now.Dropped == judged.Dropped &&
			len(now.Placement) == len(judged.Placement) && now.Held == judged.Held
	})
}

// isDead reports whether neither the volume nor a recovery could need an object.
func (p *pass) isDead(obj *format.Object, chains *format.MetadataBackup) (dead bool, err error) {
	j := p.job
	if closed, err := j.isClosed(obj); !closed {
		return false, err
	}
	if obj.Image != (format.ObjectID{}) {
		// An old metadata backup goes only once the current one has been read. After a recovery the old
		// ones are the previous volume's, and are all that a second recovery would have until this volume
		// stores its own. If the agent has replaced the chain since it was read, the new chain is
		// unproven, and the one that was read must stay.
		verified := p.backup.Horizon != 0 && p.backup.First == chains.Current.First && !chains.Current.Broken
		dead = verified && obj.Image != chains.Current.First && obj.Image != chains.Next.First
	} else if dead = obj.Dropped <= p.backup.Horizon || j.Force; dead {
		err = j.eachLive(obj.ID, func(format.Ref) bool {
			dead = false
			return false
		})
	}
	if dead && obj.Held && !j.Held {
		p.Held.Add(obj.Size)
		return false, err
	}
	return dead && err == nil, err
}

// deleteCondemned shows the order of durability: commit, delete, forget.
//
// If an object were deleted before its condemnation was durable, a crash could bring back a
// record of it as sound, and references that had been dropped but not committed. The catalogue
// would then promise a copy that does not exist. If its record went before the object, a crash
// would leave an object that the volume does not know, which gc keeps until a person gives it up.
func (p *pass) deleteCondemned(objects []format.Object) error {
	if err := p.job.node.Commits.Sync(p.job.ctx); err != nil {
		return err
	}
	for _, obj := range objects {
		if !p.delete(repo.ID(obj.ID), obj.Placement) {
			continue
		}
		p.Removed.Add(obj.Size)
		if err := p.forget(obj.ID); err != nil {
			return err
		}
	}
	return nil
}

// delete reports whether an object is gone. What it cannot remove, a later run finds as a stray.
func (p *pass) delete(id repo.ID, at repo.Placement) bool {
	j := p.job
	return j.DryRun || p.noteProblem(j.deletePace.Wait(j.ctx, 1)) && p.noteProblem(p.repo.Delete(j.ctx, id, at))
}

func (p *pass) forget(id format.ObjectID) error {
	if p.job.DryRun {
		return nil
	}
	return p.job.catalog.Objects.Forget(p.job.ctx, id)
}
