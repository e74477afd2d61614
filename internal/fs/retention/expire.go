package retention

import (
	"cmp"
	"context"
	"math"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Expire ends the retention of the files whose time has come. It reads no others.
// It goes on past one that fails, and returns the first error.
func (k *Keeper) Expire(ctx context.Context) (failure error) {
	clock, err := StoredClock(ctx, k.store)
	if err != nil || !clock.Started() {
		return err
	}
	now, _ := k.read(clock.ClockReading)
	due := format.Retention{Retained: true, Held: true, Until: now.Time}
	last := format.TraitRetention.Key(due.Class(), math.MaxUint64)
	for from := format.TraitRetention.Key(0, 0); ctx.Err() == nil; {
		var keys []format.Key
		err := k.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
			keys, err = inode.FirstKeys(snap, from, last, inode.StepItems)
			return err
		})
		if err != nil || len(keys) == 0 {
			return cmp.Or(failure, err)
		}
		for _, key := range keys {
			err := k.store.Do(ctx, node.Removing, func(o inode.Op) error { return expire(o, format.Ino(key.B), now.Time) })
			failure = cmp.Or(failure, err)
		}
		if err := k.store.Node.Commits.Sync(ctx); err != nil {
			return err
		}
		from = keys[len(keys)-1].Next()
	}
	return ctx.Err()
}

// expire goes by the inode, whose retention may have been lengthened since the index was read.
func expire(o inode.Op, ino format.Ino, now format.VolumeTime) error {
	in, err := o.LoadIfAny(ino, lock.Write)
	if err != nil || in == nil || !in.Retention.Retained || in.Retention.Until > now {
		return err
	}
	next := in.Retention
	next.Retained = false
	return inode.SaveRetention(o, in, next)
}
