package admin

import (
	"context"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/rpc/call"
)

const (
	findMethod  call.Method[query.Search, []Match]           = "find"
	usageMethod call.Method[query.UsageQuery, []query.Usage] = "usage"
	// findArchiveMethod is for a search with tests of the archive. An older scoutd refuses
	// the name, whereas it would ignore those tests, and list every file.
	findArchiveMethod call.Method[query.Search, []Match] = "find by archive"
)

// A Match is a core.Found, in a form that is cheap to send when it has no attributes.
type Match struct {
	Below   string
	Attr    *inode.Attr
	Failure uintptr // an errno, or 0
}

func (s *service) findRoutes() call.Routes {
	return call.Routes{findMethod.Handle(s.find), findArchiveMethod.Handle(s.find), usageMethod.Handle(s.usage)}
}

// Both stand in for tools that run on the mount, so they have its permissions.

func (s *service) find(ctx context.Context, q query.Search, send func([]Match) error) error {
	out := gatherer[Match]{send: send}
	return out.finish(s.sessionOf(ctx, inode.Interactive).Query().Find(ctx, q, func(f *query.Found) error {
		m := Match{Below: f.Below, Failure: uintptr(f.Failure)}
		if q.Attrs && f.Failure == 0 {
			m.Attr = new(f.Attr)
		}
		return out.add(m, len(m.Below))
	}))
}

func (s *service) usage(ctx context.Context, q query.UsageQuery, send func([]query.Usage) error) error {
	out := gatherer[query.Usage]{send: send}
	return out.finish(s.sessionOf(ctx, inode.Interactive).Query().Usage(ctx, q, func(u *query.Usage) error {
		return out.add(*u, len(u.Below))
	}))
}

// A gatherer sends results in batches, but at once if they come seldom.
type gatherer[T any] struct {
	send    func([]T) error
	results []T
	size    int
	sent    time.Time
}

func (g *gatherer[T]) add(result T, pathBytes int) error {
	const overhead, patience = 32, 100 * time.Millisecond
	g.results, g.size = append(g.results, result), g.size+pathBytes+overhead
	if g.size < 4*answerBytes && time.Since(g.sent) < patience {
		return nil
	}
	return g.finish(nil)
}

// finish sends what is left, and returns the failure of the search, or else its own.
func (g *gatherer[T]) finish(failure error) (err error) {
	if len(g.results) > 0 {
		err = g.send(g.results)
		g.results, g.size, g.sent = g.results[:0], 0, time.Now()
	}
	if failure != nil {
		return failure
	}
	return err
}
