package posix

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Sweep frees the orphans that dead nodes left, and drops old records of deletions.
func (fs *FS) Sweep(ctx context.Context) error {
	return errors.Join(fs.sweepOrphans(ctx), fs.expireDeletions(ctx))
}

func (fs *FS) sweepOrphans(ctx context.Context) (failure error) {
	for from := format.OrphanKey(0); ; {
		var orphans []Ino
		err := fs.node.Recent(ctx, func(snap node.Snapshot) error {
			orphans = orphans[:0]
			return snap.Scan(from, from.EndOfZone(), func(k format.Key, _ []byte) (bool, error) {
				orphans = append(orphans, Ino(k.ID))
				return len(orphans) < stepItems, nil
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
		if len(orphans) < stepItems || ctx.Err() != nil {
			return failure
		}
		from = format.OrphanKey(orphans[len(orphans)-1] + 1)
	}
}

// sweepOrphan asks first, so as not to keep taking the lock from a node that is using the file.
func (fs *FS) sweepOrphan(ctx context.Context, ino Ino) error {
	var pinned bool
	err := fs.do(ctx, node.Reading, func(o op) (err error) {
		pinned, err = o.Pinned(ino)
		return err
	})
	if err != nil || pinned {
		return err
	}
	return fs.finish(ctx, ino)
}
