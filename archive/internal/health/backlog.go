package health

import (
	"context"

	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
)

// MeasureBacklog sums up the agents' work, as of the last commit. It needs no agent.
func MeasureBacklog(ctx context.Context, c *catalog.Catalog) (*agentpb.Backlog, error) {
	s, err := c.Backlog.Measure(ctx)
	if err != nil {
		return nil, err
	}
	return &agentpb.Backlog{
		Measured: rpc.Timestamp(s.Measured), Repos: uint32(s.Repos),
		Waiting: s.Waiting, Due: s.Due, Failing: s.Failing, Unseen: s.Unseen, Capped: s.Capped,
		LackingFiles: s.Lacking.Files, LackingBytes: s.Lacking.Bytes, Sampled: s.Sampled,
		UnmatchedFiles: s.Unmatched.Files, UnmatchedBytes: s.Unmatched.Bytes, Counting: s.Counting,
		OldestDue: rpc.Timestamp(s.OldestDue), Cause: s.Cause,
	}, nil
}
