package fs

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

const jobInterval = 2 * time.Second

// foldInterval can be long: an item left unfolded only costs its readers a little time.
const foldInterval = time.Minute

// A job is upkeep of the volume. Each is safe on any node, and is left to
// the one that leads only so that all do not do it at once.
type job struct {
	doing string
	// rest is the least time between two runs.
	rest time.Duration
	run  func(context.Context) error
}

func (fs *FS) jobs() []job {
	return []job{
		{"sweep", 0, fs.Sweep},
		{"finish applying the namespaces", 0, func(ctx context.Context) error { return fs.applyNamespaces(ctx, false) }},
		{"fold the use of departed nodes", foldInterval, fs.FoldUse},
	}
}

// repeat does a chore whenever this node leads, until ctx ends.
func (fs *FS) repeat(ctx context.Context, c job) {
	ticker := time.NewTicker(jobInterval)
	defer ticker.Stop()
	for last := (time.Time{}); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if !fs.store.Node.Candidate.Leading() || time.Since(last) < c.rest {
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
		fs.store.Log.Warn("could not "+doing, slog.String("error", err.Error()))
	}
}

// Sweep frees the orphans that dead nodes left, and drops old records of deletions.
func (fs *FS) Sweep(ctx context.Context) error {
	return errors.Join(fs.sweepOrphans(ctx), fs.Deletions.Expire(ctx))
}

func (fs *FS) sweepOrphans(ctx context.Context) (failure error) {
	for from := format.OrphanKey(0); ; {
		var orphans []format.Ino
		err := fs.store.Node.Recent(ctx, func(snap node.Snapshot) error {
			orphans = orphans[:0]
			return snap.Scan(from, from.EndOfZone(), func(k format.Key, _ []byte) (bool, error) {
				orphans = append(orphans, format.Ino(k.ID))
				return len(orphans) < inode.StepItems, nil
			})
		})
		if err != nil {
			return err
		}
		for _, ino := range orphans {
			err := fs.sweepOrphan(ctx, ino)
			if failure == nil {
				failure = err
			}
		}
		if len(orphans) < inode.StepItems || ctx.Err() != nil {
			return failure
		}
		from = format.OrphanKey(orphans[len(orphans)-1] + 1)
	}
}

// sweepOrphan asks first, so as not to keep taking the lock from a node that is using the file.
func (fs *FS) sweepOrphan(ctx context.Context, ino format.Ino) error {
	var pinned bool
	err := fs.store.Do(ctx, node.Reading, func(o inode.Op) (err error) {
		pinned, err = o.IsOpen(ino)
		return err
	})
	if err != nil || pinned {
		return err
	}
	return fs.finish(ctx, ino)
}
