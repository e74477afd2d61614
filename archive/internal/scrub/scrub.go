package scrub

import (
	"context"
	"time"

	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Scrub verifies every object, and records what it finds. It changes no repo,
// and so keeps out only other scrubs.
func (s *Service) Scrub(ctx context.Context, q *agentpb.UpkeepRequest, send func(*agentpb.UpkeepEvent) error) error {
	return s.forEach(ctx, q, send, "scrub", (*job).scrub)
}

func (j *job) scrub() error {
	u, err := j.catalog.Objects.Upkeep(j.ctx, j.config.Name)
	if err != nil {
		return err
	}
	pass := u.Scrub
	j.summary.Resumed = !pass.Began.IsZero() && !j.Restart && !j.DryRun
	if !j.summary.Resumed {
		pass = format.Pass{Began: time.Now()}
	}
	j.summary.Damaged = pass.Damaged
	err = j.walk(pass, func(obj *format.Object) error {
		if isBehindCursor(pass, obj) {
			return j.reportRecorded(obj)
		}
		if err := j.scrubObject(obj); err != nil {
			return err
		}
		pass.After = obj.ID
		pass.Damaged = j.summary.Damaged
		return j.save(func(u *format.Upkeep) { u.Scrub = pass })
	})
	if err != nil {
		return err
	}
	pass.Ended = time.Now()
	return j.save(func(u *format.Upkeep) {
		u.Scrub = format.Pass{}
		u.Scrubbed = pass
	})
}

// reportRecorded repeats what an earlier run of the pass may have told to no one.
func (j *job) reportRecorded(obj *format.Object) error {
	if gone, err := j.catalog.Objects.IsWrittenOff(j.ctx, obj); err != nil || gone || !isDamaged(obj) {
		return err
	}
	return j.report(obj, recorded(obj))
}

func (j *job) scrubObject(obj *format.Object) error {
	v, err := j.verify(obj)
	if err != nil {
		return err
	}
	if err := j.record(obj, v); err != nil {
		return err
	}
	j.countObject(obj)
	if gone, err := j.catalog.Objects.IsWrittenOff(j.ctx, obj); err != nil || gone || v.state == whole {
		return err
	}
	j.summary.Damaged++
	return j.report(obj, v)
}
