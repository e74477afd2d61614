package devscrub

import (
	"context"
	"errors"
	"time"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

const (
	// saveInterval is the most work that a pass repeats after a crash.
	saveInterval = 5 * time.Second
	// turn is how long a job that nobody asked for runs, before it looks at the configuration again.
	turn = 30 * time.Second
)

// errTurnOver ends a walk that is to go on later, or that another node has taken over.
var errTurnOver = errors.New("the turn is over")

// Options vary a scrub.
type Options struct {
	// Rate is the most bytes to read in a second; 0 for no limit.
	Rate int64
	// Restart forgets an unfinished pass.
	Restart bool
	// Progress, if set, is told how many blocks the pass has done, after each read. Its error ends the scrub.
	Progress func(blocks uint64) error
}

// A Summary is the outcome of a scrub.
type Summary struct {
	// Resumed is set if it went on with an unfinished pass.
	Resumed bool
	// Blocks counts those of the whole pass, and Findings only those of this call.
	Blocks uint64
	filedata.Findings
}

// Scrub verifies every written block of every file. It heals the bad ones that it can, and records the rest.
func (s *Scrubber) Scrub(ctx context.Context, o Options) (Summary, error) {
	if err := s.store.Features().Require(format.FeatureDataChecksums); err != nil {
		return Summary{}, err
	}
	if err := s.store.Node.Leader.SyncAll(ctx); err != nil {
		return Summary{}, err
	}
	return s.scrub(ctx, o, time.Time{})
}

// ScrubIfDue takes one turn at the scrub, if a pass is unfinished or its period has passed. It reports whether there is more to do.
func (s *Scrubber) ScrubIfDue(ctx context.Context, c *config.Upkeep) (more bool, err error) {
	if !s.hasFeature() || c.ScrubEvery == config.Never {
		return false, nil
	}
	var passes Passes
	err = s.store.Do(ctx, node.Reading, func(o inode.Op) (err error) {
		passes, err = readPasses(o.Tx)
		return err
	})
	if err != nil || !passes.isDue(c.ScrubEvery) {
		return false, err
	}
	_, err = s.scrub(ctx, Options{Rate: c.Rate}, time.Now().Add(turn))
	if errors.Is(err, errTurnOver) {
		return true, nil
	}
	return false, err
}

// scrub goes on until the end of the pass or, if one is given, until a deadline.
func (s *Scrubber) scrub(ctx context.Context, o Options, deadline time.Time) (Summary, error) {
	w := &walk{store: s.store, wanted: everyExtent, last: lastIno, limiter: newLimiter(o.Rate)}
	var resumed bool
	err := s.editScrub(ctx, func(stored *format.DeviceScrub) {
		resumed = !stored.Current.Began.IsZero() && !o.Restart
		if !resumed {
			stored.Current = newPass()
		}
		w.pass = stored.Current
	})
	if err != nil {
		return Summary{}, err
	}
	save := func(ctx context.Context) error {
		return s.editScrub(ctx, func(stored *format.DeviceScrub) { recordScrub(stored, &w.pass) })
	}
	err = w.runPass(ctx, deadline, save, o.Progress)
	if err == nil && w.pass.Complete() {
		err = s.noteComplete(ctx, &w.pass)
	}
	return Summary{Resumed: resumed, Blocks: w.pass.Blocks, Findings: w.found}, err
}

// newPass begins at a time that is stored exactly, since that tells one pass from another.
func newPass() format.DevicePass {
	return format.DevicePass{Began: time.UnixMilli(time.Now().UnixMilli())}
}

// recordScrub stores how far one node has come with a pass. Another may be further, or have begun a new one.
func recordScrub(stored *format.DeviceScrub, pass *format.DevicePass) {
	switch {
	case pass.Ended.IsZero() && isAhead(pass, &stored.Current):
		stored.Current = *pass
	case pass.Ended.IsZero():
	case stored.Current.Began.Equal(pass.Began):
		stored.Current, stored.Last = format.DevicePass{}, *pass
	case stored.Last.Began.Before(pass.Began):
		stored.Last = *pass
	}
}

// isAhead reports whether a is further on in the same pass than b.
func isAhead(a, b *format.DevicePass) bool {
	return a.Began.Equal(b.Began) && (a.Ino > b.Ino || a.Ino == b.Ino && a.Block >= b.Block)
}

// runPass is run for a pass that is stored: by save, every so often, and however the walk ends.
// A block is thus marked or given its checksum in the same commit as the cursor that passes it, or in an earlier one.
func (w *walk) runPass(ctx context.Context, deadline time.Time, save func(context.Context) error, progress func(blocks uint64) error) error {
	saved := time.Now()
	w.moved = func() error {
		now := time.Now()
		if !deadline.IsZero() && now.After(deadline) {
			return errTurnOver
		}
		if now.Sub(saved) >= saveInterval {
			saved = now
			if err := save(ctx); err != nil {
				return err
			}
		}
		if progress == nil {
			return nil
		}
		return progress(w.pass.Blocks)
	}
	walkErr := w.run(ctx)
	if walkErr == nil {
		w.pass.Ended = time.Now()
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), saveInterval)
	defer cancel()
	err := save(ctx)
	if err == nil {
		err = w.store.Node.Commits.Sync(ctx)
	}
	if walkErr != nil {
		return walkErr
	}
	return err
}

func (s *Scrubber) editScrub(ctx context.Context, change func(*format.DeviceScrub)) error {
	return s.editItem(ctx, format.ItemDeviceScrub, func(value []byte) ([]byte, error) {
		stored, err := format.ParseDeviceScrub(value)
		change(&stored)
		return stored.Encode(), err
	})
}

// editItem may use the reserve, as a deletion does, since the item does not grow.
func (s *Scrubber) editItem(ctx context.Context, item format.VolumeItem, edit func([]byte) ([]byte, error)) error {
	return s.store.Do(ctx, node.Removing, func(o inode.Op) error {
		if err := o.Lock(item.Key(), lock.Write); err != nil {
			return err
		}
		value, _, err := o.Get(item.Key())
		if err == nil {
			value, err = edit(value)
		}
		if err == nil {
			o.Put(item.Key(), value)
		}
		return err
	})
}
