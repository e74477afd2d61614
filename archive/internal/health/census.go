package health

import (
	"cmp"
	"math"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	censusPage = 1024
	// From its freePages on, a census rests censusRest times as long as it works.
	freePages  = 16
	censusRest = 30
)

// A census is the objects of each repo, counted from the catalogue.
type census map[string]*tally

// A tally's Margin is that of its damaged objects alone.
type tally struct {
	survey
	oldest time.Time
}

// countObjects takes time that grows with the catalogue, but a small share of a core.
func (m *Monitor) countObjects() (census, error) {
	counts, err := m.newCensus()
	if err != nil {
		return nil, err
	}
	var after format.ObjectID
	for pages := 1; ; pages++ {
		began := time.Now()
		page, err := m.catalog.Objects.List(m.ctx, after, censusPage)
		for i := 0; i < len(page) && err == nil; i++ {
			after = page[i].ID
			if t := counts[page[i].Repo]; t != nil && len(page[i].Placement) > 0 {
				t.oldest, err = cmp.Or(t.oldest, after.Begun()), t.add(m.ctx, &page[i])
			}
		}
		if err != nil || len(page) < censusPage {
			return counts, err
		}
		if pages < freePages {
			continue
		}
		select {
		case <-time.After(min(time.Since(began)*censusRest, maxRest)):
		case <-m.ctx.Done():
			return nil, m.ctx.Err()
		}
	}
}

// newCensus needs the state of the components, on which a damaged object's margin depends.
func (m *Monitor) newCensus() (census, error) {
	probes, probed := m.probes.read(m.ctx, time.Now().Add(-time.Minute))
	for probed.IsZero() {
		select {
		case <-time.After(patience):
		case <-m.ctx.Done():
			return nil, m.ctx.Err()
		}
		probes, probed = m.probes.read(m.ctx, time.Now())
	}
	counts := census{}
	for _, p := range probes {
		t := &tally{survey: survey{catalog: p.catalog, parity: p.parity, health: p.health}}
		t.Margin, counts[p.Repo] = math.MaxInt, t
	}
	return counts, nil
}
