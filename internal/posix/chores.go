package posix

import (
	"context"
	"log/slog"
	"time"
)

const choreInterval = 2 * time.Second

// foldInterval can be long: an item left unfolded only costs its readers a little time.
const foldInterval = time.Minute

// A chore is upkeep of the volume. Each is safe on any node, and is left to
// the one that leads only so that all do not do it at once.
type chore struct {
	doing string
	// rest is the least time between two runs.
	rest time.Duration
	run  func(context.Context) error
}

func (fs *FS) chores() []chore {
	return []chore{
		{"sweep", 0, fs.Sweep},
		{"finish applying the namespaces", 0, func(ctx context.Context) error { return fs.settleNamespaces(ctx, false) }},
		{"fold the use of departed nodes", foldInterval, fs.FoldUse},
	}
}

// repeat does a chore whenever this node leads, until ctx ends.
func (fs *FS) repeat(ctx context.Context, c chore) {
	ticker := time.NewTicker(choreInterval)
	defer ticker.Stop()
	for last := (time.Time{}); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if !fs.node.Leading() || time.Since(last) < c.rest {
			continue
		}
		err := c.run(ctx)
		if ctx.Err() == nil {
			fs.warn(c.doing, err)
		}
		last = time.Now()
	}
}

func (fs *FS) warn(doing string, err error) {
	if err != nil {
		fs.opts.Log.Warn("could not "+doing, slog.String("error", err.Error()))
	}
}
