package posix

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/lock"
	"github.com/scout-archive/scout/internal/node"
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
			if err := fs.sweepOrphan(ctx, ino); failure == nil {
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

func (fs *FS) expireDeletions(ctx context.Context) error {
	for {
		var old []Change
		find := func(snap node.Snapshot) (err error) {
			old, err = expirable(snap)
			return err
		}
		// The first look disturbs no writer. The second misses no earlier record.
		if err := fs.node.Recent(ctx, find); err != nil || len(old) == 0 {
			return err
		}
		if err := fs.node.Complete(ctx, find); err != nil || len(old) == 0 {
			return err
		}
		if err := fs.do(ctx, node.Removing, func(o op) error { return o.expire(old) }); err != nil {
			return err
		}
	}
}

// expirable returns the oldest records that are past their time, that the agent
// has passed, and that no path in the trash may need.
func expirable(snap node.Snapshot) ([]Change, error) {
	cfg, err := readConfig(snap)
	if err != nil {
		return nil, err
	}
	limit := format.Position{Seq: seqAgo(cfg.Index.KeepDeletions), Ino: math.MaxUint64}
	kept := format.Key{Zone: format.ZoneTrash, ID: uint64(seqAgo(cfg.Trash.Keep))}
	if trash, err := indexKeys(snap, kept, kept.EndOfZone(), 1); err != nil {
		return nil, err
	} else if len(trash) > 0 {
		limit.Seq = min(limit.Seq, format.Seq(trash[0].ID))
	}
	agent, err := readPosition(snap, format.ItemAgent)
	if err != nil {
		return nil, err
	}
	if (agent != format.Position{} || len(cfg.Repos) > 0) && agent.Less(limit) {
		limit = agent
	}
	expired, err := readPosition(snap, format.ItemExpired)
	if err != nil {
		return nil, err
	}
	q := Query{After: Cursor{Position: expired}, Limit: 1}
	old, err := scanIndex(snap, format.ZoneDeleted, q, nil)
	if err != nil || len(old) == 0 || limit.Less(old[0].Cursor.Position) {
		return nil, err
	}
	q.Limit = stepItems
	old, err = scanIndex(snap, format.ZoneDeleted, q, nil)
	for len(old) > 0 && limit.Less(old[len(old)-1].Cursor.Position) {
		old = old[:len(old)-1]
	}
	return old, err
}

func (o op) expire(old []Change) error {
	if err := o.Lock(format.ItemExpired.Key(), lock.Write); err != nil {
		return err
	}
	expired, err := readPosition(o.Tx, format.ItemExpired)
	if err != nil {
		return err
	}
	if _, err := o.Seq(); err != nil {
		return err
	}
	for _, c := range old {
		o.Delete(format.IndexKey(format.ZoneDeleted, c.Cursor.Seq, c.Ino))
		if c.Type == format.Directory {
			o.Delete(format.GraveKey(c.Ino))
		}
	}
	if last := old[len(old)-1].Cursor.Position; expired.Less(last) {
		o.Put(format.ItemExpired.Key(), last.Encode())
	}
	return o.Checkpoint()
}

// seqAgo returns about the sequence number of some time ago.
func seqAgo(d time.Duration) format.Seq { return format.Seq(max(0, time.Now().Add(-d).UnixNano())) }
