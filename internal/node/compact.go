package node

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/lsm"
)

// smallSegment is the size of a segment that fits in any pieces of free space.
const smallSegment = 128 << 10

// compact runs a job and reports how it went. A failure loses nothing: the inputs stay.
func (n *Node) compact(ctx context.Context, order *wire.Compaction) {
	outputs, err := n.merge(ctx, order.GetJob())
	if err != nil && ctx.Err() == nil {
		n.opts.Log.Warn("compaction failed", slog.String("error", err.Error()))
	}
	result := &wire.CompactionResult{Term: order.GetTerm(), Id: order.GetId(), Failed: err != nil, Segments: records(outputs)}
	if err = n.meta.Flush(); err == nil {
		err = n.request(&wire.CommitRequest{Compaction: result})
	}
	if err != nil {
		n.fail(err)
	}
}

func (n *Node) merge(ctx context.Context, encoded []byte) ([]lsm.Segment, error) {
	job, err := lsm.ParseJob(encoded)
	if err != nil {
		return nil, err
	}
	space := metaSpace{node: n, patience: time.Second}
	outputs, err := n.store.Compact(ctx, job, space)
	if errors.Is(err, errFragmented) {
		small := lsm.NewStore(n.meta, n.opts.Volume.ID, lsm.Options{CacheBytes: 1 << 20, SegmentBytes: smallSegment})
		defer small.Close()
		return small.Compact(ctx, job, space)
	}
	return outputs, err
}
