package upkeep

import (
	"errors"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/internal/agentapi"
	"github.com/scout-archive/scout/internal/archive/repo"
	"github.com/scout-archive/scout/internal/core"
)

// whole is the condition of an object of which there is nothing to tell.
const whole agentapi.Condition = ""

// A verdict is what a repo has said of an object.
type verdict struct {
	state  agentapi.Condition
	faults []repo.Fault
	// obstacle is why the object was not mended.
	obstacle error
}

// recorded is the verdict that the catalogue has.
func recorded(obj *core.Object) verdict {
	switch {
	case obj.Lost:
		return verdict{state: agentapi.Lost}
	case obj.Degraded:
		return verdict{state: agentapi.Degraded}
	}
	return verdict{}
}

// judge takes the results of Verify or Repair. Its error ends the job.
func (j *job) judge(report repo.Report, err error) (verdict, error) {
	v := verdict{faults: report.Faults}
	lost, unreadable := errors.AsType[*repo.LostError](err)
	switch {
	case j.ctx.Err() != nil:
		return v, j.ctx.Err()
	case unreadable && lost.Final:
		v.state = agentapi.Lost
	case unreadable:
		v.state = agentapi.Unreachable
		return v, j.requireSomeComponent()
	case err != nil && (!report.Degraded() || !errors.Is(err, repo.ErrUnavailable)):
		return v, err
	case report.Degraded():
		v.state, v.obstacle = agentapi.Degraded, err
	}
	return v, nil
}

// requireSomeComponent keeps an outage from being recorded against every object.
func (j *job) requireSomeComponent() error {
	h, err := j.repo.Health(j.ctx)
	if err != nil || slices.ContainsFunc(h.Components, func(c repo.Component) bool { return c.Err == nil }) {
		return err
	}
	return fmt.Errorf("none of its components can be reached: %w", h.Components[0].Err)
}

func (j *job) verify(obj *core.Object) (verdict, error) {
	return j.judge(j.repo.Verify(j.ctx, repo.ID(obj.ID), obj.Placement))
}

// record stores a verdict. Its ErrNoObject means that what looked like damage was a deletion.
func (j *job) record(obj *core.Object, v verdict) error {
	var bad []uint8
	if v.state != agentapi.Repaired {
		for _, f := range v.faults {
			bad = append(bad, uint8(f.Piece))
		}
	}
	switch {
	case len(bad) == 0 && !marked(obj):
		return nil // a mark that a read has made meanwhile may be newer than the verdict
	case j.DryRun:
		_, err := j.catalog.Object(j.ctx, obj.ID)
		return err
	}
	return j.catalog.SetDamage(j.ctx, obj.ID, bad, v.state == agentapi.Lost || v.state == agentapi.Unreachable && obj.Lost)
}

func (j *job) lookedAt(obj *core.Object) {
	j.summary.Objects++
	j.summary.Bytes += obj.Size
}
