package recall

import (
	"context"
	"time"

	"github.com/scout-archive/scout/internal/fs/heat"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/volume/format"
)

type openQuery struct {
	Inos []format.Ino
	// Within is a length of time, as hosts' clocks differ.
	Within time.Duration
}

const (
	fileUse    call.Method[bool, heat.Use]    = "file-use"
	openWithin call.Method[openQuery, []bool] = "open-within"
)

// Routes is what every node answers about the use of its files.
func (c *Agents) Routes() call.Routes {
	return call.Routes{
		fileUse.HandleOne(func(_ context.Context, take bool) (heat.Use, error) { return c.store.Heat.Use(take), nil }),
		turnsMethod.HandleOne(func(context.Context, call.None) ([]heat.Turn, error) { return c.store.Heat.Turns(), nil }),
		openWithin.HandleOne(func(_ context.Context, q openQuery) ([]bool, error) {
			return c.store.Heat.OpenWithin(q.Inos, q.Within), nil
		}),
	}
}

// Use is how an agent learns, from each node, which files are open or held. With
// take it also gets the opens since they were last taken. It takes no lock.
func (c *Agents) Use(ctx context.Context, take bool) ([]heat.Use, error) {
	return cluster.Poll(ctx, c.cluster, fileUse, take)
}

// Opened says of each file whether any node has had it open since a time. Nodes
// remember their last 65,536 files, and none that were empty. It takes no lock.
// Clocks differ, so each node counts back from when the question reaches it, and
// misses a close that came sooner after since than the question took to travel.
func (c *Agents) Opened(ctx context.Context, inos []format.Ino, since time.Time) ([]bool, error) {
	answers, err := cluster.Poll(ctx, c.cluster, openWithin, openQuery{inos, time.Since(since)})
	opened := make([]bool, len(inos))
	for _, answer := range answers {
		for i := range min(len(answer), len(opened)) {
			opened[i] = opened[i] || answer[i]
		}
	}
	return opened, err
}
