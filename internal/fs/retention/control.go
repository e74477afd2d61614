package retention

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

var (
	// ErrTooLong refuses what can only be a typing mistake.
	ErrTooLong = errors.New("that is more than 100 years, and could never be shortened; to keep files with no end, use scoutctl hold")
	// ErrPast refuses a retention that would be over at once.
	ErrPast = errors.New("that time has passed")
	// ErrShorter refuses a retention that would end before the one that the file has.
	ErrShorter = errors.New("retention can only be lengthened")

	errPartial = fmt.Errorf("scoutctl cp has yet to finish the file: %w", syscall.EBUSY)
)

// A Control retains and holds files. It checks no permission: only an administrator's request may reach it.
// Its changes are durable after the node's next commit.
type Control struct{ store *inode.Store }

// NewControl returns the Control of a volume.
func NewControl(store *inode.Store) Control { return Control{store} }

// EndAfter returns the end of a retention that begins now.
func (c Control) EndAfter(ctx context.Context, period time.Duration) (format.VolumeTime, error) {
	switch {
	case period <= 0:
		return 0, ErrPast
	case period > config.MaxRetention:
		return 0, ErrTooLong
	}
	now, err := c.now(ctx)
	return now.After(period), err
}

// EndAt returns the end of a retention that lasts until a date.
func (c Control) EndAt(ctx context.Context, date time.Time) (format.VolumeTime, error) {
	now, err := c.now(ctx)
	if err != nil {
		return 0, err
	}
	end := format.VolumeTimeOf(date.Add(time.Millisecond - 1))
	switch {
	case end <= now.Time || !date.After(c.store.Clock.Wall()):
		return 0, ErrPast
	case end > now.After(config.MaxRetention):
		return 0, ErrTooLong
	}
	return end, nil
}

// now reads the volume's clock, or what that would show if it were started.
func (c Control) now(ctx context.Context) (format.ClockReading, error) {
	if err := c.store.Features().Require(format.FeatureRetention); err != nil {
		return format.ClockReading{}, err
	}
	clock, err := StoredClock(ctx, c.store)
	if !clock.Started() {
		return firstReading(c.store), err
	}
	return clock.SeenAt(c.store.Clock.Wall()), err
}

// Retain keeps a regular file as it is until a time from EndAfter or EndAt. It reports whether that was a change.
func (c Control) Retain(ctx context.Context, ino format.Ino, until format.VolumeTime) (changed bool, err error) {
	return c.freeze(ctx, ino, func(r *format.Retention) error {
		if r.Retained && until < r.Until {
			return fmt.Errorf("%w, and %w", ErrShorter, inode.RetainedError{Retention: format.Retention{Retained: true, Until: r.Until}})
		}
		r.Retained, r.Until = true, max(r.Until, until)
		return nil
	})
}

// Hold keeps a regular file as it is until Unhold. It reports whether that was a change.
func (c Control) Hold(ctx context.Context, ino format.Ino) (changed bool, err error) {
	return c.freeze(ctx, ino, func(r *format.Retention) error {
		r.Held = true
		return nil
	})
}

func (c Control) freeze(ctx context.Context, ino format.Ino, edit func(*format.Retention) error) (changed bool, err error) {
	if err := startClock(ctx, c.store); err != nil {
		return false, err
	}
	err = c.store.Freeze(ctx, ino, func(o inode.Op, in *inode.Inode) error {
		if err := checkFinished(o, in); err != nil {
			return err
		}
		next := in.Retention
		if err := edit(&next); err != nil {
			return err
		}
		changed = next != in.Retention
		if !changed {
			return nil
		}
		return inode.SaveRetention(o, in, next)
	})
	return changed && err == nil, err
}

// checkFinished refuses a file that has no name, or only a copy's temporary one. Neither could ever be tidied away.
func checkFinished(o inode.Op, in *inode.Inode) error {
	if in.Nlink == 0 {
		return syscall.ESTALE
	}
	_, partial, err := o.Xattr(in, inode.PartialXattr)
	if partial {
		return errPartial
	}
	return err
}

// Unhold ends a file's hold, and reports whether it had one. Its retention goes on.
func (c Control) Unhold(ctx context.Context, ino format.Ino) (changed bool, err error) {
	err = c.store.Do(ctx, node.Removing, func(o inode.Op) error {
		in, err := o.LoadFile(ino, lock.Write)
		if err != nil {
			return err
		}
		changed = in.Retention.Held
		if !changed {
			return nil
		}
		next := in.Retention
		next.Held = false
		return inode.SaveRetention(o, in, next)
	})
	return changed && err == nil, err
}

// Import gives a file that a recovery has put back, with all its directories, the Retention of its record.
func (c Control) Import(ctx context.Context, ino format.Ino, r format.Retention) error {
	if err := startClock(ctx, c.store); err != nil {
		return err
	}
	return c.store.Do(ctx, node.Adding, func(o inode.Op) error {
		in, err := o.LoadIfAny(ino, lock.Write)
		if err != nil || in == nil || in.Type() != format.Regular {
			return err
		}
		return inode.SaveRetention(o, in, r)
	})
}
