package node

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/lsm"
)

// smallSegment is the size of a segment that fits in any pieces of free space.
const smallSegment = 128 << 10

// A compactor runs the compactions that the leader gives to this node.
type compactor struct {
	volume    *volume.Volume
	meta      blockdev.Device
	store     *lsm.Store
	segments  segmentSpace
	snapshots *snapshots
	log       *slog.Logger
}

// run does a job and reports how it went. A job that fails loses nothing, as its inputs stay.
func (c *compactor) run(ctx context.Context, order *leaderpb.Compaction) {
	merged, err := c.merge(ctx, order.GetJob())
	if err != nil && ctx.Err() == nil {
		c.log.Warn("compaction failed", slog.String("error", err.Error()))
	}
	result := &leaderpb.CompactionResult{Term: order.GetTerm(), Id: order.GetId(), Failed: err != nil, Segments: segmentRecords(merged.Outputs)}
	for _, id := range merged.Kept {
		result.Kept = append(result.Kept, uint64(id))
	}
	// The outputs must be durable before the leader frees the inputs.
	err = c.meta.Flush()
	if err == nil {
		err = c.segments.space.request(&leaderpb.CommitRequest{Compaction: result})
	}
	if err != nil {
		c.segments.space.life.fail(err)
	}
}

func (c *compactor) merge(ctx context.Context, encoded []byte) (lsm.Result, error) {
	job, err := lsm.ParseJob(encoded)
	if err != nil {
		return lsm.Result{}, err
	}
	manifest, err := c.manifestFor(ctx, job)
	if err != nil {
		return lsm.Result{}, err
	}
	space := c.segments.within(time.Second)
	merged, err := c.store.Compact(ctx, job, manifest, space)
	if errors.Is(err, pool.ErrFragmented) {
		small := lsm.NewStore(c.meta, c.volume.ID, lsm.Options{CacheBytes: 1 << 20, SegmentBytes: smallSegment})
		defer small.Close()
		return small.Compact(ctx, job, manifest, space)
	}
	return merged, err
}

// manifestFor returns a manifest that shows what lies beneath a job, if the job has a use
// for one. It asks the leader, because a root from before the plan could lack a segment
// that has since moved beneath the job, and the job would drop the tombstones that hide its items.
func (c *compactor) manifestFor(ctx context.Context, job lsm.Job) (manifest *lsm.Version, err error) {
	if job.Level == 0 {
		return nil, nil
	}
	if _, err := c.snapshots.leader.fetchRoot(ctx); err != nil {
		return nil, err
	}
	err = c.snapshots.read(ctx, c.snapshots.newest, func(s Snapshot) error {
		manifest = s.version
		return nil
	})
	return manifest, err
}
