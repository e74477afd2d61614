package health

import (
	"time"

	"github.com/scout-archive/scout/internal/catalog/objects"
)

// After its first pagesBeforePause pages, a count that has to read every record pauses
// countPauseFactor times as long as it works.
const (
	pagesBeforePause = 16
	countPauseFactor = 30
)

// objectCounts is the census of each repo.
type objectCounts map[string]*objects.Census

// countObjects reads the totals. On a volume that has none, it takes time that grows with
// the catalogue, but a small share of a core.
func (m *Monitor) countObjects() (objectCounts, error) {
	p, err := m.policies.Current(m.ctx)
	if err != nil {
		return nil, err
	}
	counts := objectCounts{}
	for _, r := range p.Repos {
		census, err := m.catalog.Objects.Census(m.ctx, r.Name, m.pacer())
		if err != nil {
			return nil, err
		}
		counts[r.Name] = &census
	}
	return counts, nil
}

// pacer returns what one count calls between its pages.
func (m *Monitor) pacer() func() error {
	pages, began := 0, time.Now()
	return func() error {
		pages++
		if pages >= pagesBeforePause {
			select {
			case <-time.After(min(time.Since(began)*countPauseFactor, maxPause)):
			case <-m.ctx.Done():
			}
		}
		began = time.Now()
		return m.ctx.Err()
	}
}
