package gc

import (
	"errors"
	"time"

	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// listEvery is the longest that gc goes without listing a repo.
	listEvery = 30 * 24 * time.Hour
	// alwaysListBelow is how many objects a repo must have for a listing to be worth saving.
	alwaysListBelow = 1000
)

// errFound ends a walk that has found what it was looking for.
var errFound = errors.New("found")

// isListingDue reports whether the repo must be listed for strays. That reads something of every
// object, so it is done only if there is a reason to expect any, or now and then for those that leave no sign.
func (p *pass) isListingDue(use format.RepoUsage) (bool, error) {
	j := p.job
	if j.ListAll || j.Held || use.Objects < alwaysListBelow {
		return true, nil
	}
	u, err := j.catalog.Objects.Upkeep(j.ctx, p.Repo)
	if err != nil {
		return false, err
	}
	// Only this node's own listing counts. The device cannot go back to an old copy under a running
	// node, so the first gc after that, or after a repair, finds the objects that the catalogue lacks.
	if u.Listed.By != j.node.ID() || time.Since(u.Listed.Began).Abs() >= listEvery {
		return true, nil
	}
	if j.Automatic {
		// On a busy volume some write is given up every day, and its writer seldom leaves anything.
		return false, nil
	}
	return p.hasAny(objects.Unplaced(p.Repo), j.isClosed)
}

// hasAny reports whether an object of a selection passes a test.
func (p *pass) hasAny(s objects.Selection, test func(*format.Object) (bool, error)) (bool, error) {
	err := p.job.catalog.Objects.Each(p.job.ctx, s, func(obj *format.Object) error {
		passed, err := test(obj)
		if passed && err == nil {
			return errFound
		}
		return err
	})
	if errors.Is(err, errFound) {
		return true, nil
	}
	return false, err
}

// setListed records a listing, or with the zero value has the next gc make one.
func (p *pass) setListed(l format.Listing) error {
	j := p.job
	if j.DryRun || !j.indexed {
		return nil
	}
	return j.catalog.Objects.EditUpkeep(j.ctx, p.Repo, func(u *format.Upkeep) { u.Listed = l })
}
