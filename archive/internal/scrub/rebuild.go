package scrub

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Rebuild mends the objects that are known to be damaged, and after a component
// has been replaced, all that need it.
func (s *Service) Rebuild(ctx context.Context, q *agentpb.UpkeepRequest, send func(*agentpb.UpkeepEvent) error) error {
	return s.forEach(ctx, q, send, "repo", (*job).rebuild)
}

func (j *job) rebuild() error {
	if !j.DryRun {
		if err := j.renewMarks(j.ctx, j.config, j.repo); err != nil {
			return err
		}
	}
	pass, err := j.replace()
	if err != nil {
		return err
	}
	health, err := j.repo.Health(j.ctx)
	if err != nil {
		return err
	}
	err = j.walk(pass, func(obj *format.Object) error {
		due := !pass.Began.IsZero() && !isBehindCursor(pass, obj)
		if !due && !isDamaged(obj) {
			return nil
		}
		if !due && j.Automatic && awaitsComponent(&health, obj) {
			j.summary.Damaged++
			return nil
		}
		// An object that cannot be mended keeps a mark, so the cursor need not wait for it.
		if err := j.rebuildObject(obj); err != nil || !due {
			return err
		}
		pass.After = obj.ID
		return j.save(func(u *format.Upkeep) { u.Rebuild = pass })
	})
	if err != nil {
		return err
	}
	if err := j.save(func(u *format.Upkeep) { u.Rebuild = format.Pass{} }); err != nil || j.DryRun {
		return err
	}
	return j.requireAllComponents()
}

// awaitsComponent reports whether all that an object lacks belongs in components
// that cannot be written, so that reading it would be in vain.
func awaitsComponent(h *repo.Health, obj *format.Object) bool {
	return !obj.Lost && len(obj.Bad) > 0 && h.CanRepair != nil && !h.CanRepair(obj.Placement, obj.Bad)
}

// recordedPlacements is the repo.Placements of the job's repo.
func (j *job) recordedPlacements(fn func(repo.Placement)) error {
	if err := j.commits.Sync(j.ctx); err != nil {
		return err
	}
	return j.catalog.Objects.EachAfter(j.ctx, j.config.Name, format.ObjectID{}, func(obj *format.Object) error {
		if len(obj.Placement) > 0 {
			fn(encryption.StoredAt(obj.Placement))
		}
		return nil
	})
}

// replace adopts components, and returns the pass that is owed to them. The pass is
// committed first. Once a folder is marked nothing else shows that it is empty, so after a crash
// in between, its objects would lack their pieces and no rebuild would come for them.
func (j *job) replace() (format.Pass, error) {
	u, err := j.catalog.Objects.Upkeep(j.ctx, j.config.Name)
	if err != nil {
		return format.Pass{}, err
	}
	self, err := j.policies.Identity(j.ctx)
	if err != nil {
		return format.Pass{}, err
	}
	pass, blocks := u.Rebuild, u.Replace
	j.summary.Resumed = !pass.Began.IsZero()
	for _, block := range j.Replace {
		needed, err := backend.CheckAdopt(j.ctx, j.config, self, block, j.recordedPlacements)
		if err != nil {
			return pass, err
		}
		if needed > 0 && !slices.Contains(blocks, block) {
			blocks = append(blocks, block)
			pass.Damaged += uint64(needed)
		}
		if needed > 0 || pass.Began.IsZero() {
			pass.Began = time.Now()
			pass.After = format.ObjectID{}
			j.summary.Resumed = false
		}
	}
	if j.DryRun || pass.Began.IsZero() {
		return pass, nil
	}
	if err := j.saveRebuildState(pass, blocks); err != nil {
		return pass, err
	}
	for _, block := range blocks {
		err = cmp.Or(err, backend.Adopt(j.ctx, j.config, self, block, j.recordedPlacements))
	}
	// Even a refusal ends the leave to adopt: later, an empty folder may be an unmounted disk.
	return pass, cmp.Or(err, j.saveRebuildState(pass, nil))
}

func (j *job) saveRebuildState(pass format.Pass, blocks []string) error {
	if err := j.save(func(u *format.Upkeep) {
		u.Rebuild = pass
		u.Replace = blocks
	}); err != nil {
		return err
	}
	return j.commits.Sync(j.ctx)
}

func (j *job) requireAllComponents() error {
	h, err := j.repo.Health(j.ctx)
	if i := slices.IndexFunc(h.Components, func(c repo.Component) bool { return c.Err != nil }); err == nil && i >= 0 {
		return fmt.Errorf("%s has failed: %w", h.Components[i].Name, h.Components[i].Err)
	}
	return err
}

func (j *job) rebuildObject(obj *format.Object) error {
	known, err := j.catalog.Objects.IsWrittenOff(j.ctx, obj)
	if err != nil || known && j.DryRun {
		return err
	}
	v := verdict{state: cmp.Or(recorded(obj).state, agentpb.Condition_UNCHECKED)}
	if !j.DryRun {
		if v, err = j.repairOrRecopy(obj); err != nil {
			return err
		}
	}
	j.countObject(obj)
	switch {
	case v.state == whole || known && v.state != agentpb.Condition_REPAIRED:
		return nil
	case v.state == agentpb.Condition_REPAIRED || v.state == agentpb.Condition_RECOPIED:
		j.summary.Mended++
	case v.state != agentpb.Condition_WRITTEN_OFF && v.state != agentpb.Condition_UNCHECKED:
		j.summary.Damaged++
	}
	return j.report(obj, v)
}

func (j *job) repairOrRecopy(obj *format.Object) (verdict, error) {
	v, err := j.repair(obj)
	if err != nil {
		return v, err
	}
	if err := j.record(obj, v); err != nil || v.state != agentpb.Condition_LOST && !failsOnSoundDisks(v) {
		return v, err
	}
	// A metadata backup has no references: the agent sees the mark, and stores it afresh.
	referrers, err := j.catalog.Copies.Referrers(j.ctx, obj.ID)
	if err != nil {
		return v, err
	}
	if len(referrers) == 0 {
		if v.state == agentpb.Condition_LOST {
			v.state = agentpb.Condition_WRITTEN_OFF
		}
		return v, nil
	}
	v.repairErr = j.recopy(referrers)
	if v.repairErr != nil {
		v.repairErr = j.archiveCutFiles(obj.ID, v.repairErr)
	}
	left, err := j.catalog.Objects.Refs(j.ctx, obj.ID, 0, 1)
	if len(left) == 0 {
		v.state = agentpb.Condition_RECOPIED
		v.repairErr = nil
	}
	return v, err
}

// failsOnSoundDisks reports whether only read errors keep an object from being read. They may
// pass, so it is not called lost. They may be bad sectors too, so its files get new copies.
func failsOnSoundDisks(v verdict) bool {
	return v.state == agentpb.Condition_UNREACHABLE && !v.undecided &&
		!slices.ContainsFunc(v.faults, repo.Fault.IsOutage)
}

func (j *job) repair(obj *format.Object) (verdict, error) {
	v, err := j.verdictOf(j.repo.Repair(j.ctx, repo.ID(obj.ID), obj.Placement))
	if v.state == agentpb.Condition_DEGRADED && v.repairErr == nil {
		v.state = agentpb.Condition_REPAIRED
	}
	switch {
	case err != nil:
		return v, err
	case v.state == whole && isDamaged(obj) && len(obj.Bad) == 0, obj.Lost && v.state != agentpb.Condition_LOST && v.state != agentpb.Condition_UNREACHABLE:
		// The repo's own sums do not account for the mark, so the fault may be in the frames.
		frames, err := j.verify(obj)
		if frames.state == whole {
			frames.state = v.state
			frames.faults = v.faults
		}
		return frames, err
	case v.state != agentpb.Condition_DEGRADED:
		return v, nil
	case !slices.ContainsFunc(v.faults, func(f repo.Fault) bool { return !f.Away }):
		return v, nil
	}
	// Some of the pieces may have been mended.
	left, err := j.verify(obj)
	left.repairErr = v.repairErr
	return left, err
}
