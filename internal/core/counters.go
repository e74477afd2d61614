package core

import (
	"context"

	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/sys/metrics"
)

const readCounters call.Method[call.None, metrics.Snapshot] = "counters"

// Counters returns where a mount or an agent counts what it does through this node.
func (c *Client) Counters() *metrics.Counters { return c.node.Counters() }

// Counted returns what this node has done since it joined. It never waits.
func (c *Client) Counted() metrics.Snapshot {
	s := c.Counters().Snapshot(c.node.Uptime())
	s.Memory = metrics.Memory(c.memory.Stats())
	return s
}

// CountedBy is Counted for any node. One that is not connected gives node.ErrNoMember.
func (c *Client) CountedBy(ctx context.Context, id NodeID) (metrics.Snapshot, error) {
	if id == c.ID() {
		return c.Counted(), nil
	}
	return readCounters.Last(ctx, c.toNode(id), call.None{})
}

// Leased reports whether this node is in touch with a leader. If not, its calls wait.
func (c *Client) Leased() bool { return c.node.Leased() }

func (c *Client) counterRoutes() call.Routes {
	return call.Routes{readCounters.HandleOne(func(context.Context, call.None) (metrics.Snapshot, error) { return c.Counted(), nil })}
}
