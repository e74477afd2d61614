package release

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"maps"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/scout-archive/scout/archive/internal/confirm"
	"github.com/scout-archive/scout/internal/catalog/residency"
	"github.com/scout-archive/scout/internal/config/coolness"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The index of releasable files has classes, each in order of coolness. A file enters it in
// format.ClassReleasable, unranked, when it is archived or staged. It is given a rank in another
// class once it has been opened, or passed over. A page takes the first files of every class.
// Pages start small, since a few large files may free enough.
const firstPage, maxPage = 16, 4096

// inUse is the sum of the nodes' heat.Use.
type inUse struct {
	open, held, needed map[format.Ino]bool
	waiting            bool
}

func addAll(set map[format.Ino]bool, inos []format.Ino) {
	for _, ino := range inos {
		set[ino] = true
	}
}

// askNodes returns the files that any node is using. With take it also returns the opens that
// the nodes have noted, which they then forget.
func (rel *Releaser) askNodes(ctx context.Context, take bool) (inUse, map[format.Ino]coolness.History, error) {
	uses, err := rel.agents.Use(ctx, take)
	all := inUse{open: map[format.Ino]bool{}, held: map[format.Ino]bool{}, needed: map[format.Ino]bool{}}
	histories := map[format.Ino]coolness.History{}
	for _, u := range uses {
		addAll(all.open, u.Open)
		addAll(all.held, u.Held)
		addAll(all.needed, u.Needed)
		all.waiting = all.waiting || u.Waiting
		for ino, h := range u.Histories {
			histories[ino] = histories[ino].Merge(h)
		}
	}
	return all, histories, err
}

// collectUse asks the nodes about their files, and ranks those that they have opened.
func (r *round) collectUse() error {
	inUse, histories, err := r.askNodes(r.ctx, true)
	r.inUse = inUse
	if err != nil {
		return err
	}
	err = r.eachResident(maps.Keys(histories), func(f *residency.Resident) error {
		heat := format.Heat{History: f.Heat.Merge(histories[f.Ino])}
		if f.ReleasableSeq != 0 {
			heat.Rank = r.rank(heat.History, f.ReleasableSeq)
		}
		return r.catalog.Residency.AddHeat(r.ctx, f, heat)
	})
	if errors.Is(err, syscall.ENOSPC) {
		return nil // with the metadata region full, these opens go unrecorded
	}
	return err
}

func (r *round) eachResident(inos iter.Seq[format.Ino], fn func(*residency.Resident) error) error {
	for some := range slices.Chunk(slices.Sorted(inos), maxPage) {
		files, err := r.catalog.Residency.Residents(r.ctx, some)
		for i := 0; i < len(files) && err == nil; i++ {
			err = fn(&files[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *round) rank(h coolness.History, releasable format.Seq) coolness.Rank {
	return r.limits.Coolness.Rank(h, time.Unix(0, int64(releasable)))
}

// A candidate is an entry of the index, and where its file belongs now.
type candidate struct {
	*residency.Resident
	listed, actual coolness.Rank
	// settled is set once the entry needs no second look.
	settled bool
}

func (c *candidate) isUnranked() bool { return c.Entry.ID == format.ClassReleasable }

func (r *round) newCandidate(f *residency.Resident) *candidate {
	c := &candidate{Resident: f, listed: format.ParseRank(f.Entry), actual: r.rank(f.Heat.History, f.ReleasableSeq)}
	if c.isUnranked() {
		c.listed = r.rank(coolness.History{}, format.Seq(f.Entry.A))
	}
	if f.Heat.Rank.At.After(c.actual.At) {
		c.actual.At = f.Heat.Rank.At // it was in use when last met
	}
	return c
}

// releaseClosed releases files that are not in use, coolest first, for as long as the pass wants more.
func (r *round) releaseClosed() error {
	for size, more := firstPage, true; more && r.wantsMore(); size = min(4*size, maxPage) {
		files, err := r.catalog.Residency.Coolest(r.ctx, r.nextCursor, size)
		if err != nil {
			return err
		}
		page := make([]*candidate, len(files))
		for i := range files {
			page[i] = r.newCandidate(&files[i])
		}
		if more, err = r.releasePage(page); err != nil {
			return err
		}
		r.advanceCursor(page)
	}
	return nil
}

// advanceCursor moves past a page's unranked entries, up to the first that is not settled. A file
// that the cursor passed with no rank would be on no later page, and so would not be released.
// The settled entries beyond that one will be on the next page again.
func (r *round) advanceCursor(page []*candidate) {
	blocked := false
	for _, c := range page {
		switch {
		case !c.isUnranked():
		case !c.settled:
			blocked = true
		case blocked:
			r.seen[c.Entry] = true
		default:
			r.nextCursor = c.Entry
		}
	}
}

// releasePage takes the files that are at least as cool as any beyond the page, and reports whether to read on.
func (r *round) releasePage(page []*candidate) (more bool, err error) {
	now := time.Now()
	beyond := math.Inf(-1)
	var ready []*candidate
	canGrow := len(page) < maxPage
	for _, c := range page {
		if r.seen[c.Entry] {
			c.settled = true
			more = more || c.ClassHasMore && canGrow
			continue
		}
		if c.ClassHasMore && !r.skipped[c.Ino] && !r.deferred[c.Ino] {
			beyond = max(beyond, c.listed.Coolness(now))
		}
		if err := r.fixIndexEntry(c); err != nil {
			return false, err
		}
		if c.settled && c.ReleasableSeq != 0 && !r.skipped[c.Ino] {
			beyond = max(beyond, c.actual.Coolness(now)) // the next page has it in its place
		}
		more = more || c.settled || c.ClassHasMore && r.deferred[c.Ino] && canGrow
		if !c.settled && !r.skipped[c.Ino] && !r.deferred[c.Ino] {
			ready = append(ready, c)
		}
	}
	slices.SortStableFunc(ready, func(a, b *candidate) int { return cmp.Compare(b.actual.Coolness(now), a.actual.Coolness(now)) })
	for i, c := range ready {
		if !r.wantsMore() || c.actual.Coolness(now) < beyond {
			return true, nil
		}
		if i%confirm.GroupSize == 0 {
			if err := r.confirmAhead(ready[i:]); err != nil {
				return false, err
			}
		}
		if err := r.releaseCandidate(c); err != nil {
			return false, err
		}
		more = true
	}
	return more, nil
}

// fixIndexEntry settles an entry that is not where its file belongs. A file may have
// been used, changed or deleted since it was listed, and its entry need not have followed.
// A file that has been opened has a rank, and its unranked entry is passed over.
func (r *round) fixIndexEntry(c *candidate) error {
	heat := format.Heat{History: c.Heat.History}
	if c.ReleasableSeq != 0 {
		heat.Rank = c.actual
	}
	switch ranked := format.RankKey(c.Heat.Rank, c.Ino) == format.RankKey(heat.Rank, c.Ino); {
	case c.ReleasableSeq != 0 && c.isUnranked() && c.Heat == (format.Heat{}):
		return nil
	case c.ReleasableSeq != 0 && ranked && c.Entry == format.RankKey(heat.Rank, c.Ino):
		return nil
	case c.isUnranked() && ranked:
		c.settled = true
		return nil
	}
	c.settled = true
	return r.catalog.Residency.SetHeat(r.ctx, c.Resident, heat)
}

func (u *inUse) isInUse(ino format.Ino) bool { return u.open[ino] || u.held[ino] || u.needed[ino] }

// releaseCandidate frees a file. One that is in use, or cannot be released, is ranked as if it
// had been used just now. Otherwise it would stay at the head of the index, and every round
// would have to step over it. A file that is only deferred keeps its place for the next pass.
func (r *round) releaseCandidate(c *candidate) (err error) {
	released := false
	if !r.isInUse(c.Ino) {
		released, err = r.tryRelease(c.Resident, false)
	}
	if err != nil || r.deferred[c.Ino] {
		return err
	}
	c.settled = true
	heat := format.Heat{History: c.Heat.History}
	if !released {
		heat.Rank = coolness.Rank{Class: c.actual.Class, At: time.Now()}
		r.skipped[c.Ino] = true
	}
	if err := r.ctx.Err(); err != nil || heat == c.Heat {
		return err
	}
	return r.catalog.Residency.SetHeat(r.ctx, c.Resident, heat)
}

// tryRelease confirms a file's copies, releases it, and reports whether both succeeded.
//
// The confirmation comes directly before the release, because the catalogue shows only that a
// copy was once written. If its disks have failed since, the device has the last one.
//
// The file is not locked between the two steps. If it is written meanwhile, its data version
// moves on, and the catalogue refuses to release any version but the one that was read from
// the index. Without that check the new bytes, which have no copy, would be freed. The catalogue
// also refuses a file that has been staged since, unless evenIfStaged is set, so that a reader
// does not lose what it has just waited for.
func (r *round) tryRelease(f *residency.Resident, evenIfStaged bool) (released bool, err error) {
	if confirmed, err := r.hasGrade(f); !confirmed {
		return false, err
	}
	if err := r.catalog.Residency.ReleaseResident(r.ctx, f, evenIfStaged); err != nil {
		return false, r.ctx.Err() // one file's refusal does not end the round
	}
	r.used -= min(r.used, f.Bytes)
	r.releases.Add(1)
	return true, nil
}

// releaseInUse takes from some files for as long as more says, starting with those that were staged or archived longest ago.
func (r *round) releaseInUse(inos map[format.Ino]bool, more func() bool) error {
	var files []residency.Resident
	err := r.eachResident(maps.Keys(inos), func(f *residency.Resident) error {
		if f.ReleasableSeq != 0 && !r.needed[f.Ino] {
			files = append(files, *f)
		}
		return nil
	})
	slices.SortFunc(files, func(a, b residency.Resident) int { return cmp.Compare(a.ReleasableSeq, b.ReleasableSeq) })
	for i := 0; i < len(files) && err == nil && !r.exhausted && more(); i++ {
		_, err = r.tryRelease(&files[i], true)
	}
	return err
}
