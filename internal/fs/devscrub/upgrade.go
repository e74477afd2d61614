package devscrub

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// retryPass is the wait after a pass that left blocks with no checksum, because their copies could not be read or metadata space was short.
const retryPass = 10 * time.Minute

// AddChecksums takes one turn at giving checksums to the data from before the volume had the feature, at the rate of [upkeep].
func (s *Scrubber) AddChecksums(ctx context.Context) error {
	if !s.hasFeature() || s.complete.Load() {
		return nil
	}
	w := &walk{store: s.store, wanted: isFromBeforeFeature, last: lastIno}
	err := s.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		passes, err := readPasses(snap)
		w.pass = passes.Checksums
		if err != nil || w.pass.Complete() {
			return err
		}
		c, err := inode.ReadConfig(snap)
		if err == nil {
			w.limiter = newLimiter(c.Upkeep.Rate)
		}
		return err
	})
	s.complete.Store(err == nil && w.pass.Complete())
	if err != nil || w.pass.Complete() || time.Since(w.pass.Ended).Abs() < retryPass {
		return err
	}
	if w.pass.Began.IsZero() || !w.pass.Ended.IsZero() {
		w.pass = newPass()
	}
	// Any place that a node has reached is a right one to go on from, so the last to store its own may win.
	save := func(ctx context.Context) error {
		return s.editItem(ctx, format.ItemChecksumPass, func(value []byte) ([]byte, error) {
			if stored, err := format.ParseDevicePass(value); err != nil || stored.Complete() {
				return value, err
			}
			return w.pass.Encode(), nil
		})
	}
	err = w.runPass(ctx, time.Now().Add(turn), save, nil)
	if w.found.CopyErr != nil {
		s.store.Log.Warn("could not compare some files with their copies, so they have no checksums yet", slog.String("error", w.found.CopyErr.Error()))
	}
	if errors.Is(err, errTurnOver) {
		return nil
	}
	return err
}

// noteComplete follows a scrub that has left no block without a checksum, and so has done the work of AddChecksums.
func (s *Scrubber) noteComplete(ctx context.Context, scrub *format.DevicePass) error {
	err := s.editItem(ctx, format.ItemChecksumPass, func(value []byte) ([]byte, error) {
		stored, err := format.ParseDevicePass(value)
		if stored.Complete() {
			return value, err
		}
		return scrub.Encode(), err
	})
	if err != nil {
		return err
	}
	return s.store.Node.Commits.Sync(ctx)
}
