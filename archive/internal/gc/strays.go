package gc

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A entryClass is what the catalogue says of something in a repo.
type entryClass int

const (
	needed entryClass = iota
	stray
	// unknown has no record, so the catalogue is damaged or is not the newest.
	unknown
	// unconfirmed is a stray that may be the last readable copy of something.
	unconfirmed
)

// removeStrays removes what interrupted writes and deletions have left in the repo.
func (p *pass) removeStrays() error {
	j := p.job
	complete, foreign := p.seesEveryComponent(), 0
	listing := repo.WithNotes(j.ctx, func(note string) { p.Notes = append(p.Notes, note) })
	for e, err := range p.repo.List(listing) {
		if !p.noteProblem(err) {
			complete = false
			continue
		}
		v, err := p.classify(&e)
		if v == stray && err == nil {
			v, err = p.confirmStray(&e)
		}
		switch {
		case err != nil:
			return err
		case v == needed:
		case v == unconfirmed:
			complete = false
		case v == unknown && !j.Held:
			p.Held.Add(uint64(e.Size))
			if !e.Incomplete && !objectio.MayBeUnrecorded(format.ObjectID(e.ID), j.owner.Doubt) {
				foreign++
			}
		case p.delete(e.ID, e.Placement):
			p.Strays.Add(uint64(e.Size))
		default:
			complete = false
		}
		if err := p.countSeen(); err != nil {
			return err
		}
	}
	complete = complete && p.seesEveryComponent()
	for i := 0; complete && i < len(p.unplaced); i++ {
		complete = p.noteProblem(p.forget(p.unplaced[i]))
	}
	return p.reportForeign(foreign)
}

// seesEveryComponent reports whether a listing shows every piece, and not only every
// object. A condemned object must keep its record while a piece of it may be out of
// sight, or that piece would come back as an object that this volume never knew.
func (p *pass) seesEveryComponent() bool {
	h, err := p.repo.Health(p.job.ctx)
	return err == nil && !slices.ContainsFunc(h.Components, func(c repo.Component) bool { return c.Err != nil })
}

func (p *pass) classify(e *repo.Entry) (entryClass, error) {
	obj, err := p.job.catalog.Objects.Get(p.job.ctx, format.ObjectID(e.ID))
	switch missing := errors.Is(err, objects.ErrNoObject); {
	case missing && e.Kind == repo.Leftover:
		return stray, nil
	case missing:
		return unknown, nil
	case err != nil || obj.Repo != p.Repo:
		return needed, err
	case obj.Condemned():
		return stray, p.job.node.Commits.Sync(p.job.ctx) // other work on this node may only just have condemned it
	}
	// Its writer may yet store it, and then leave. Only removeDead, which condemns it first, can rule that out.
	if abandoned := p.job.DryRun && len(obj.Placement) == 0; e.Kind != repo.Leftover && !abandoned {
		return needed, nil
	}
	if closed, err := p.job.isClosed(&obj); !closed {
		return needed, err
	}
	return stray, nil
}

// confirmStray takes a second look at a stray that could still be read.
func (p *pass) confirmStray(e *repo.Entry) (entryClass, error) {
	if e.Kind != repo.Object {
		return stray, nil
	}
	spare, err := p.isSafeToDelete(format.Object{ID: format.ObjectID(e.ID), Repo: p.Repo, Placement: e.Placement, Size: uint64(e.Size)})
	if !spare {
		return unconfirmed, err
	}
	return stray, nil
}

// reportForeign also records a doubt, so that no recovery takes the objects' files for deleted ones.
func (p *pass) reportForeign(count int) error {
	if count == 0 {
		return nil
	}
	j := p.job
	problem := fmt.Errorf("repo %s holds objects that this volume has no record of (%d), and they are kept; "+
		"if the device is an old copy, stop using it and run scoutctl recover; if not, gc --held deletes them", p.Repo, count)
	if j.DryRun {
		return problem
	}
	owner := j.owner
	owner.Doubt = time.Now()
	return errors.Join(problem, j.catalog.Objects.SetOwner(j.ctx, owner))
}
