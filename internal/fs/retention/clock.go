package retention

import (
	"context"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// StoredClock returns the volume's clock as of the last commit, and waits for no lock. Every change of it is committed at once.
func StoredClock(ctx context.Context, store *inode.Store) (clock format.VolumeClock, err error) {
	err = store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		clock, err = inode.ReadClock(snap)
		return err
	})
	return clock, err
}

// ImportClock gives a volume that is being recovered the clock of its metadata backup.
func ImportClock(ctx context.Context, store *inode.Store, clock format.VolumeClock) error {
	if !clock.Started() {
		return nil
	}
	return store.Do(ctx, node.Adding, func(o inode.Op) error {
		if _, err := lockClock(o); err != nil {
			return err
		}
		o.Put(format.ItemClock.Key(), clock.Encode())
		return o.Checkpoint()
	})
}

func firstReading(store *inode.Store) format.ClockReading {
	wall := format.VolumeTimeOf(store.Clock.Wall())
	return format.ClockReading{Time: wall, Wall: wall}
}

func lockClock(o inode.Op) (format.VolumeClock, error) {
	if err := o.Lock(format.ItemClock.Key(), lock.Write); err != nil {
		return format.VolumeClock{}, err
	}
	return inode.ReadClock(o.Tx)
}

// startClock makes the volume one that uses retention, unless it is. That must be durable before any file is frozen.
func startClock(ctx context.Context, store *inode.Store) error {
	if err := store.Features().Require(format.FeatureRetention); err != nil {
		return err
	}
	if value, err := store.Node.GetUnlocked(ctx, format.ItemClock.Key()); err != nil || len(value) > 0 {
		return err
	}
	return store.Do(ctx, node.Removing, func(o inode.Op) error {
		cfg, err := inode.ReadConfig(o.Tx)
		if err != nil {
			return err
		}
		clock, err := lockClock(o)
		if err != nil || clock.Started() {
			return err
		}
		clock = format.VolumeClock{ClockReading: firstReading(store), Keep: cfg.Trash.Keep}
		o.Put(format.ItemClock.Key(), clock.Encode())
		return o.Checkpoint()
	})
}

// Configure is the part of storing a configuration that concerns the volume's clock.
// It starts that if a namespace retains its files, and puts off a shorter keep.
func Configure(o inode.Op, keep time.Duration, retains bool) error {
	clock, err := lockClock(o)
	switch {
	case err != nil:
		return err
	case clock.Started():
		setKeep(&clock, keep, clock.SeenAt(o.Store.Clock.Wall()))
	case retains:
		clock = format.VolumeClock{ClockReading: firstReading(o.Store), Keep: keep}
	default:
		return nil
	}
	o.Put(format.ItemClock.Key(), clock.Encode())
	return nil
}

// setKeep takes a longer keep at once, and a shorter one after the period in force.
// To ask again for one that is no shorter does not begin that wait afresh.
func setKeep(clock *format.VolumeClock, keep time.Duration, now format.ClockReading) {
	switch {
	case keep >= clock.Keep:
		clock.Keep, clock.ShorterKeep, clock.ShorterAt = keep, 0, 0
	case clock.ShorterAt != 0 && keep >= clock.ShorterKeep:
		clock.ShorterKeep = keep
	default:
		clock.ShorterKeep, clock.ShorterAt = keep, now.After(clock.Keep)
	}
}
