package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// reading is the result of reading a site's mark.
type reading struct {
	site
	mark mark  // as found, even if it is the wrong one
	err  error // nil if the mark belongs there
}

type readings []reading

func (m reading) failure() error {
	if errors.Is(m.err, repo.ErrForeign) {
		return fmt.Errorf("%s: %w", m.path, m.err)
	}
	return m.unavailable(m.err)
}

func (r *Repo) readMarks(ctx context.Context, sites []site) readings {
	return each(sites, func(s site) reading { return r.readMark(ctx, s) })
}

func (r *Repo) readMark(ctx context.Context, s site) reading {
	m, err := call(ctx, s.folder, r.limits.read, s.loadMark)
	if err == nil {
		err = m.matches(r.self.Archive, s)
	}
	return reading{site: s, mark: m, err: err}
}

func (ms readings) sound() readings {
	return slices.DeleteFunc(slices.Clone(ms), func(m reading) bool { return m.err != nil })
}

// firstFailure reports a component that cannot be used, if there is one.
func (ms readings) firstFailure(ctx context.Context) error {
	for _, m := range ms {
		if m.err != nil {
			return cmp.Or(ctx.Err(), m.unavailable(m.err))
		}
	}
	return nil
}

// owner gives the newest owner in the marks that were read.
func (ms readings) owner() (owner repo.Identity, found bool) {
	for _, m := range ms.sound() {
		if !found || m.mark.Epoch > owner.Epoch {
			owner, found = m.mark.owner(), true
		}
	}
	return owner, found
}

// checkSuccessor fails if any mark shuts self out.
func (ms readings) checkSuccessor(self repo.Identity) error {
	for _, m := range ms.sound() {
		if m.mark.owner().Supersedes(self) {
			return repo.NotOwner(m.mark.owner(), self)
		}
	}
	return nil
}

// checkOwner fails unless the newest of the marks that were read are self's. An
// older one does no harm: its folder was away during a takeover.
func (ms readings) checkOwner(self repo.Identity) error {
	if owner, found := ms.owner(); found && owner.Epoch != self.Epoch {
		return repo.NotOwner(owner, self)
	}
	return ms.checkSuccessor(self)
}

// configured lists the components that the configuration names.
func (r *Repo) configured() []site {
	var sites []site
	for at := range r.layout.Components() {
		sites = append(sites, r.site(folderSet{Root: r.layout.Root()}, at))
	}
	return sites
}

// survey reads the marks at the configured path, and learns the repo's sets from
// them. The catalog is nil if no mark of this archive is there.
func (r *Repo) survey(ctx context.Context) (*catalog, readings) {
	marks := r.readMarks(ctx, r.configured())
	sound := marks.sound()
	if len(sound) == 0 {
		return nil, marks
	}
	slices.SortStableFunc(sound, func(a, b reading) int { return cmp.Compare(a.mark.Generation, b.mark.Generation) })
	c, votes := new(catalog), map[token]int{}
	for _, m := range sound {
		c = c.with(m.mark.Sets...)
		c.generation = m.mark.Generation
		votes[m.mark.Set]++
		if votes[m.mark.Set] > votes[c.current] {
			c.current = m.mark.Set
		}
	}
	// Wherever the set used to be, it is here now.
	c = c.with(folderSet{ID: c.current, Root: r.layout.Root()})
	for i := range marks {
		m := &marks[i]
		m.set = c.current
		if m.err == nil {
			m.err = m.mark.matches(r.self.Archive, m.site)
		}
	}
	r.catalog.Store(c)
	return c, marks
}

// surveyAll also reads the marks of the components that only old objects use.
func (r *Repo) surveyAll(ctx context.Context) (*catalog, readings) {
	c, marks := r.survey(ctx)
	if c == nil {
		return nil, marks
	}
	return c, r.readRest(ctx, c, marks)
}

// readRest adds the marks of the catalog's components that are not yet read.
func (r *Repo) readRest(ctx context.Context, c *catalog, marks readings) readings {
	have := marks.bySite()
	rest := slices.DeleteFunc(r.sites(c), func(s site) bool { return have[s].folder != nil })
	return append(marks, r.readMarks(ctx, rest)...)
}

func (ms readings) bySite() map[site]reading {
	index := make(map[site]reading, len(ms))
	for _, m := range ms {
		index[m.site] = m
	}
	return index
}
