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

// An entryClass is what the catalogue says of something that a listing of a repo has found.
type entryClass int

const (
	// needed is in use, or is for removeDead to judge.
	needed entryClass = iota
	// stray is what an interrupted write or deletion has left.
	stray
	// unknown has no record, so the catalogue is damaged or is not the newest.
	unknown
)

// removeStrays removes what interrupted writes and deletions have left in the repo.
func (p *pass) removeStrays() error {
	j := p.job
	listed := format.Listing{Began: time.Now(), By: j.node.ID()}
	if err := p.setListed(format.Listing{}); err != nil {
		return err
	}
	complete, kept, foreign := p.seesEveryComponent(), false, 0
	listing := repo.WithNotes(j.ctx, func(note string) { p.Notes = append(p.Notes, note) })
	for e, err := range p.repo.List(listing) {
		if !p.noteProblem(err) {
			complete = false
			continue
		}
		v, err := p.classify(&e)
		switch {
		case err != nil:
			return err
		case v == needed:
		case v == unknown && !j.Held:
			// Every id is committed before its repo sees it, so no crash of this volume explains the object.
			// If the device is an old copy, the object is the only copy of files that were written since.
			p.Held.Add(uint64(e.Size))
			kept = true
			if !e.Incomplete && !objectio.MayBeUnrecorded(format.ObjectID(e.ID), j.owner.IncompleteBefore) {
				foreign++
			}
		default:
			gone, err := p.removeStray(&e, v)
			if err != nil {
				return err
			}
			complete = complete && gone
		}
		if err := p.countSeen(); err != nil {
			return err
		}
	}
	// A component may have gone away during the listing, so they are looked at again. Only after a
	// listing that saw and removed everything can the objects with no placement be forgotten.
	complete = complete && p.seesEveryComponent()
	for i := 0; complete && i < len(p.unplaced); i++ {
		complete = p.noteProblem(p.forget(p.unplaced[i]))
	}
	if complete && !kept && len(p.unplaced) < maxUnplaced {
		return p.setListed(listed)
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

// classify looks an entry up in the catalogue. The lookup follows the listing, and a writer commits
// its id before it writes, so an object that is being written always has its record by now.
func (p *pass) classify(e *repo.Entry) (entryClass, error) {
	obj, err := p.job.catalog.Objects.Get(p.job.ctx, format.ObjectID(e.ID))
	switch missing := errors.Is(err, objects.ErrNoObject); {
	case missing && e.Kind == repo.Leftover:
		return stray, nil
	case missing:
		return unknown, nil
	case err != nil || obj.Repo != p.Repo:
		return needed, err
	case obj.IsGarbage():
		// Other work on this node may only just have condemned it. A crash would undo that, and
		// leave a record of an object that had been deleted, so it is committed first.
		return stray, p.job.node.Commits.Sync(p.job.ctx)
	}
	// The record has just been read, but the object's writer may store it, give files their parts and
	// leave before isClosed looks. Deleting it then would lose their copy. Only removeDead, which
	// condemns an object under its lock first, can rule that out.
	abandoned := p.job.DryRun && len(obj.Placement) == 0
	if e.Kind != repo.Leftover && !abandoned {
		return needed, nil
	}
	if closed, err := p.job.isClosed(&obj); !closed {
		return needed, err
	}
	return stray, nil
}

// removeStray reports whether an entry is gone. It takes a second look at a stray that is a whole object.
// That may have been condemned long ago, and the copy that was confirmed then may have been lost since.
func (p *pass) removeStray(e *repo.Entry, class entryClass) (gone bool, err error) {
	obj := format.Object{ID: format.ObjectID(e.ID), Repo: p.Repo, Placement: e.Placement, Size: uint64(e.Size)}
	found := evidence{safe: true}
	if class == stray && e.Kind == repo.Object {
		found, err = p.gatherEvidence(obj)
	}
	if err != nil || !found.safe {
		return false, err
	}
	gone, err = p.delete(obj, found)
	if gone {
		p.Strays.Add(obj.Size)
	}
	return gone, err
}

// reportForeign tells of the objects that the catalogue has no record of. It also records that the
// catalogue is incomplete. A recovery would otherwise take the files in those objects for ones that
// this volume had deleted, and put them in the trash, from which they expire.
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
	owner.IncompleteBefore = time.Now()
	return errors.Join(problem, j.catalog.Objects.SetOwner(j.ctx, owner))
}
