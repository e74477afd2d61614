package collect

import (
	"errors"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/stored"
	"github.com/scout-archive/scout/client"
	"github.com/scout-archive/scout/internal/format"
)

// forgetBatch is how many objects leave the catalogue in one commit.
const forgetBatch = 256

// removeDead removes the objects of the catalogue that nothing needs.
func (p *pass) removeDead() error {
	j := p.job
	journals, _, err := j.catalog.Journals(j.ctx)
	if err != nil {
		return err
	}
	chains := journals[p.Repo]
	var batch []client.Object
	err = stored.Each(j.ctx, j.catalog, p.Repo, func(obj *client.Object) error {
		dead, err := p.isDead(obj, &chains)
		if dead && !j.DryRun {
			dead, err = j.catalog.Forget(j.ctx, obj.ID, func(now *client.Object) bool {
				same := now.Writer == obj.Writer && now.Dropped == obj.Dropped && len(now.Placement) == len(obj.Placement)
				return same && now.Held == obj.Held
			})
		}
		if err != nil {
			return err
		}
		if dead && len(obj.Placement) > 0 {
			batch = append(batch, *obj)
		}
		if len(batch) == forgetBatch {
			err, batch = p.deleteForgotten(batch), nil
		}
		return errors.Join(err, p.saw())
	})
	return errors.Join(err, p.deleteForgotten(batch))
}

func (p *pass) isDead(obj *client.Object, chains *format.Journal) (dead bool, err error) {
	j := p.job
	if closed, err := j.closed(obj); !closed {
		return false, err
	}
	if obj.Image != (client.ObjectID{}) {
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

func (p *pass) deleteForgotten(objects []client.Object) error {
	if err := p.job.client.Sync(p.job.ctx); err != nil {
		return err
	}
	for _, obj := range objects {
		if p.delete(repo.ID(obj.ID), obj.Placement) {
			p.Removed.Add(obj.Size)
		}
	}
	return nil
}

// delete leaves what it cannot remove, for a later run to find as a stray.
func (p *pass) delete(id repo.ID, at repo.Placement) bool {
	return p.job.DryRun || p.note(p.repo.Delete(p.job.ctx, id, at))
}

// removeStrays removes what the repo holds beyond the catalogue.
func (p *pass) removeStrays() error {
	j := p.job
	for e, err := range p.repo.List(j.ctx) {
		if !p.note(err) {
			continue
		}
		stray, err := p.isStray(&e)
		switch doubted := e.Kind != repo.Leftover && stored.Doubted(client.ObjectID(e.ID), j.owner.Doubt); {
		case err != nil:
			return err
		case !stray:
		case doubted && !j.Held:
			p.Held.Add(uint64(e.Size))
		case p.delete(e.ID, e.Placement):
			p.Strays.Add(uint64(e.Size))
		}
		if err := p.saw(); err != nil {
			return err
		}
	}
	return nil
}

// isStray looks under a lock, which has a writer commit the id that it has begun.
func (p *pass) isStray(e *repo.Entry) (bool, error) {
	obj, err := p.job.catalog.Object(p.job.ctx, client.ObjectID(e.ID))
	if errors.Is(err, client.ErrNoObject) {
		return true, nil
	}
	// Its writer may yet store it, and then leave. Only removeDead, which forgets it first, can rule that out.
	if abandoned := p.job.DryRun && len(obj.Placement) == 0; err != nil || obj.Repo != p.Repo || e.Kind != repo.Leftover && !abandoned {
		return false, err
	}
	return p.job.closed(&obj)
}
