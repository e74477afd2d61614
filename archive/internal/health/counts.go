package health

import (
	"cmp"
	"math"
	"time"

	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	countPage = 1024
	// After its first pagesBeforePause pages, a count pauses countPauseFactor times as long as it works.
	pagesBeforePause = 16
	countPauseFactor = 30
)

// objectCounts is the objects of each repo, counted from the catalogue.
type objectCounts map[string]*repoCounts

// A repoCounts's Margin is that of its damaged objects alone.
type repoCounts struct {
	repoStatus
	oldest time.Time
}

// countObjects takes time that grows with the catalogue, but a small share of a core.
func (m *Monitor) countObjects() (objectCounts, error) {
	counts, err := m.newCounts()
	if err != nil {
		return nil, err
	}
	var after format.ObjectID
	for pages := 1; ; pages++ {
		began := time.Now()
		page, err := m.catalog.Objects.List(m.ctx, after, countPage)
		for i := 0; i < len(page) && err == nil; i++ {
			after = page[i].ID
			if t := counts[page[i].Repo]; t != nil && len(page[i].Placement) > 0 {
				t.oldest = cmp.Or(t.oldest, after.Begun())
				err = t.add(m.ctx, &page[i])
			}
		}
		if err != nil || len(page) < countPage {
			return counts, err
		}
		if pages < pagesBeforePause {
			continue
		}
		select {
		case <-time.After(min(time.Since(began)*countPauseFactor, maxPause)):
		case <-m.ctx.Done():
			return nil, m.ctx.Err()
		}
	}
}

// newCounts needs the state of the components, on which a damaged object's margin depends.
func (m *Monitor) newCounts() (objectCounts, error) {
	probes, probed := m.probes.read(m.ctx, time.Now().Add(-time.Minute))
	for probed.IsZero() {
		select {
		case <-time.After(maxWait):
		case <-m.ctx.Done():
			return nil, m.ctx.Err()
		}
		probes, probed = m.probes.read(m.ctx, time.Now())
	}
	counts := objectCounts{}
	for _, p := range probes {
		t := &repoCounts{repoStatus: repoStatus{RepoState: &agentpb.RepoState{}, catalog: p.catalog, parity: p.parity, health: p.health}}
		t.Margin = math.MaxInt32
		counts[p.Repo] = t
	}
	return counts, nil
}
