package gc

import (
	"errors"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// condemnBatch is how many objects are condemned in one commit, and condemnWithin is how long the first waits for the rest.
	condemnBatch  = 256
	condemnWithin = 2 * time.Second
	// maxUnplaced bounds a pass's memory. The next pass takes the rest.
	maxUnplaced = 1 << 20
)

// A condemned object waits for its batch to be committed.
type condemned struct {
	format.Object
	evidence evidence
}

// unused returns the state of the repo's metadata backup, and the objects that may be garbage.
func (p *pass) unused() (format.MetadataBackup, objects.Selection, error) {
	backups, _, err := p.job.catalog.Objects.MetadataBackups(p.job.ctx)
	chains := backups[p.Repo]
	return chains, objects.Unused(p.Repo, &chains).With(p.job.wouldShrink), err
}

// hasGarbage reports whether removeDead may find something to delete. If not, it counts the held objects in its place.
func (p *pass) hasGarbage() (bool, error) {
	j := p.job
	_, unused, err := p.unused()
	if err != nil {
		return false, err
	}
	held := &agentpb.Tally{}
	found, err := p.hasAny(unused, func(obj *format.Object) (bool, error) {
		if closed, err := j.isClosed(obj); !closed || len(obj.Placement) == 0 {
			return false, err
		}
		if obj.Held && !j.Held && !j.wouldShrink[obj.ID] {
			held.Add(obj.Size)
			return false, nil
		}
		return true, nil
	})
	if !found {
		p.Held = held
	}
	return found, err
}

// removeDead removes the objects of the catalogue that nothing needs.
//
// The list of objects comes from a commit, and is read without locks. Everything that is decided
// from it is therefore provisional until Condemn, which checks again under the object's lock.
func (p *pass) removeDead() error {
	j := p.job
	chains, unused, err := p.unused()
	if err != nil {
		return err
	}
	var batch []condemned
	var oldest time.Time
	err = j.catalog.Objects.Each(j.ctx, unused, func(obj *format.Object) error {
		var e evidence
		dead, err := p.isDead(obj, &chains)
		if dead && len(obj.Placement) > 0 {
			e, err = p.gatherEvidence(*obj)
			dead = e.safe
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
			batch = append(batch, condemned{*obj, e})
		} else if dead && len(p.unplaced) < maxUnplaced {
			p.unplaced = append(p.unplaced, obj.ID)
		}
		// The evidence for the first object of a batch ages while the rest are gathered. A batch is
		// also cut short by time, so that it seldom has to be gathered again.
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
func (p *pass) deleteCondemned(batch []condemned) error {
	if err := p.job.node.Commits.Sync(p.job.ctx); err != nil {
		return err
	}
	for _, obj := range batch {
		gone, err := p.delete(obj.Object, obj.evidence)
		if err == nil && gone {
			p.Removed.Add(obj.Size)
			err = p.forget(obj.ID)
		} else if err == nil {
			err = p.setListed(format.Listing{}) // with no placement on record, only a listing can find it
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// delete reports whether an object is gone. What it does not remove, a later listing finds as a stray.
//
// The age of the evidence is tested last. Since it was gathered, the pass may have waited for its rate, for
// a commit, for slow deletions, or for hours of reading back on behalf of the next object in the batch.
func (p *pass) delete(obj format.Object, e evidence) (gone bool, err error) {
	j := p.job
	if j.DryRun {
		return true, nil
	}
	if err := j.deletePace.Wait(j.ctx, 1); err != nil {
		return false, err
	}
	if err := p.checkKeys(); err != nil {
		return false, err
	}
	if err := p.renewBackup(); err != nil {
		return false, err
	}
	e, err = p.renewEvidence(obj, e)
	if err != nil || !e.safe {
		return false, err
	}
	return p.noteProblem(p.repo.Delete(j.ctx, repo.ID(obj.ID), obj.Placement)), nil
}

func (p *pass) forget(id format.ObjectID) error {
	if p.job.DryRun {
		return nil
	}
	return p.job.catalog.Objects.Forget(p.job.ctx, id)
}
