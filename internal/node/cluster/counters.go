package cluster

import (
	"context"

	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
)

const readCounters call.Method[call.None, metrics.Snapshot] = "counters"

// Counters returns what this node has done since it joined. It never waits.
func (v *View) Counters() metrics.Snapshot {
	s := v.node.Counters().Snapshot(v.node.Uptime())
	s.Memory = metrics.Memory(v.node.Data.Memory.Stats())
	return s
}

// CountersOf is Counters for any node. One that is not connected gives node.ErrNoMember.
func (v *View) CountersOf(ctx context.Context, id format.MemberID) (metrics.Snapshot, error) {
	if id == v.node.ID() {
		return v.Counters(), nil
	}
	return readCounters.Last(ctx, v.ToNode(id), call.None{})
}

// Routes is what the view answers to other nodes.
func (v *View) Routes() call.Routes {
	return call.Routes{readCounters.HandleOne(func(context.Context, call.None) (metrics.Snapshot, error) { return v.Counters(), nil })}
}
