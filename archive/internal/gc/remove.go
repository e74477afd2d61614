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
func (p *pass) removeDead() error {
	j := p.job
	journals, _, err := j.catalog.Objects.MetadataBackups(j.ctx)
	if err != nil {
		return err
	}
	chains := journals[p.Repo]
	var batch []format.Object
	var oldest time.Time
	err = objectio.Each(j.ctx, j.catalog, p.Repo, func(obj *format.Object) error {
		dead, err := p.isDead(obj, &chains)
		if dead && len(obj.Placement) > 0 {
			dead, err = p.isSafeToDelete(*obj)
		}
		if dead && !j.DryRun {
			dead, err = j.catalog.Objects.Condemn(j.ctx, obj.ID, func(now *format.Object) bool {
				same := now.Writer == obj.Writer && now.Dropped == obj.Dropped && len(now.Placement) == len(obj.Placement)
				return same && now.Held == obj.Held
			})
		}
		if err != nil {
			return err
		}
		if dead && len(obj.Placement) > 0 {
			batch = append(batch, *obj)
		} else if dead && len(p.unplaced) < maxUnplaced {
			p.unplaced = append(p.unplaced, obj.ID)
		}
		// The evidence for the first of a batch must still be fresh when it is deleted.
		if len(batch) == 1 && dead {
			oldest = time.Now()
		}
		if len(batch) == condemnBatch || len(batch) > 0 && time.Since(oldest) > condemnWithin {
			err, batch = p.deleteCondemned(batch), nil
		}
		return errors.Join(err, p.countSeen())
	})
	return errors.Join(err, p.deleteCondemned(batch))
}

func (p *pass) isDead(obj *format.Object, chains *format.MetadataBackup) (dead bool, err error) {
	j := p.job
	if closed, err := j.isClosed(obj); !closed {
		return false, err
	}
	if obj.Image != (format.ObjectID{}) {
		// After a recovery these are the old volume's, and the only metadata backup until this one stores its own.
		// A chain that has replaced the one that was read has yet to be read itself.
		secured := p.backup.Horizon != 0 && p.backup.First == chains.Current.First && !chains.Current.Broken
		dead = secured && obj.Image != chains.Current.First && obj.Image != chains.Next.First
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

// delete leaves what it cannot remove, for a later run to find as a stray.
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
