package collect

import (
	"errors"

	"github.com/scout-archive/scout/internal/archive/repo"
	"github.com/scout-archive/scout/internal/archive/stored"
	"github.com/scout-archive/scout/internal/core"
	"github.com/scout-archive/scout/internal/format"
)

const (
	// condemnBatch is how many objects are condemned in one commit.
	condemnBatch = 256
	// maxUnplaced bounds a pass's memory. The next pass takes the rest.
	maxUnplaced = 1 << 20
)

// removeDead removes the objects of the catalogue that nothing needs.
func (p *pass) removeDead() error {
	j := p.job
	journals, _, err := j.catalog.Journals(j.ctx)
	if err != nil {
		return err
	}
	chains := journals[p.Repo]
	var batch []core.Object
	err = stored.Each(j.ctx, j.catalog, p.Repo, func(obj *core.Object) error {
		dead, err := p.isDead(obj, &chains)
		if dead && !j.DryRun {
			dead, err = j.catalog.Condemn(j.ctx, obj.ID, func(now *core.Object) bool {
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
		if len(batch) == condemnBatch {
			err, batch = p.deleteCondemned(batch), nil
		}
		return errors.Join(err, p.saw())
	})
	return errors.Join(err, p.deleteCondemned(batch))
}

func (p *pass) isDead(obj *core.Object, chains *format.Journal) (dead bool, err error) {
	j := p.job
	if closed, err := j.closed(obj); !closed {
		return false, err
	}
	if obj.Image != (core.ObjectID{}) {
		// After a recovery these are the old volume's, and the only namespace until this one stores its own.
		dead = obj.Image != chains.Current.First && obj.Image != chains.Next.First && p.horizon != 0
	} else if dead = obj.Dropped <= p.horizon || j.Force; dead {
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

func (p *pass) deleteCondemned(objects []core.Object) error {
	if err := p.job.client.Sync(p.job.ctx); err != nil {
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
	return p.job.DryRun || p.note(p.repo.Delete(p.job.ctx, id, at))
}

func (p *pass) forget(id core.ObjectID) error {
	if p.job.DryRun {
		return nil
	}
	return p.job.catalog.Forget(p.job.ctx, id)
}
