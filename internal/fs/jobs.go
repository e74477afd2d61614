package fs

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs/accounts"
	"github.com/scout-archive/scout/internal/fs/orphan"
	"github.com/scout-archive/scout/internal/fs/retention"
)

const jobInterval = 2 * time.Second

// foldInterval can be long: an item left unfolded only costs its readers a little time.
const foldInterval = time.Minute

// A job is upkeep of the volume. Each is safe on any node, and is left to
// the one that leads only so that all do not do it at once.
type job struct {
	doing string
	// interval is how often the node looks whether it leads, and pause is the least time between two runs.
	interval, pause time.Duration
	run             func(context.Context) error
}

func (fs *FS) jobs() []job {
	return []job{
		{"sweep", jobInterval, 0, fs.Sweep},
		{"watch the clocks", jobInterval, 0, history.NewClockWatch(history.New(fs.store)).Look},
		{"expire the history", jobInterval, 0, fs.History.Expire},
		{"finish applying the namespaces", jobInterval, 0, fs.Config.Resume},
		{"settle the data that a failed node was overwriting", jobInterval, 0, fs.Device.Settle},
		{"heal damaged data", jobInterval, 0, fs.Device.HealKnown},
		{"give checksums to the data from before the upgrade", jobInterval, 0, fs.Device.AddChecksums},
		{"fold the use of departed nodes", jobInterval, foldInterval, func(ctx context.Context) error { return accounts.Fold(ctx, fs.store) }},
		{"store the volume's clock", retention.Interval, 0, fs.Retention.Tick},
		{"end the retention that is over", retention.Interval, 0, fs.Retention.Expire},
		{"retain the files of the namespaces", retention.Interval, 0, fs.Retention.RetainNamespaces},
	}
}

// repeat does a job whenever this node leads, until ctx ends.
func (fs *FS) repeat(ctx context.Context, j job) {
	ticker := time.NewTicker(j.interval)
	defer ticker.Stop()
	for last := (time.Time{}); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if !fs.store.Node.Candidate.Leading() || time.Since(last) < j.pause {
			continue
		}
		err := j.run(ctx)
		if ctx.Err() == nil {
			fs.warn(j.doing, err)
		}
		last = time.Now()
	}
}

func (fs *FS) warn(doing string, err error) {
	if err != nil {
		fs.store.Log.Warn("could not "+doing, slog.String("error", err.Error()))
	}
}

// Sweep frees the orphans that dead nodes left, and drops old records of deletions.
func (fs *FS) Sweep(ctx context.Context) error {
	return errors.Join(orphan.Sweep(ctx, fs.store), fs.Deletions.Expire(ctx))
}
