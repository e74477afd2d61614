package scrub

import (
	"errors"
	"fmt"
	"time"

	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// whole is the condition of an object of which there is nothing to tell.
const whole = agentpb.Condition_WHOLE

// A verdict is what a repo has said of an object.
type verdict struct {
	state  agentpb.Condition
	faults []repo.Fault
	// repairErr is why the object was not mended.
	repairErr error
	// checked is set if every frame has been read, and is then the time for the object's Checked.
	checked time.Time
	// undecided is set if only a missing key could show whether the recorded damage is still there.
	undecided bool
}

// recorded is the verdict that the catalogue has.
func recorded(obj *format.Object) verdict {
	switch {
	case obj.Lost:
		return verdict{state: agentpb.Condition_LOST}
	case obj.Degraded:
		return verdict{state: agentpb.Condition_DEGRADED}
	}
	return verdict{}
}

// verdictOf takes the results of Verify or Repair. Its error ends the job.
func (j *job) verdictOf(report repo.Report, err error) (verdict, error) {
	v := verdict{faults: report.Faults}
	lost, unreadable := errors.AsType[*repo.LostError](err)
	switch {
	case j.ctx.Err() != nil:
		return v, j.ctx.Err()
	case unreadable && lost.Final:
		v.state = agentpb.Condition_LOST
	case unreadable:
		v.state = agentpb.Condition_UNREACHABLE
		return v, j.requireSomeComponent()
	case err != nil && (!report.Degraded() || !errors.Is(err, repo.ErrUnavailable)):
		return v, err
	case report.Degraded():
		v.state = agentpb.Condition_DEGRADED
		v.repairErr = err
	}
	return v, nil
}

// requireSomeComponent keeps an outage from being recorded against every object.
func (j *job) requireSomeComponent() error {
	h, err := j.repo.Health(j.ctx)
	if err != nil || h.AnyHealthy() {
		return err
	}
	return fmt.Errorf("none of its components can be reached: %w", h.Components[0].Err)
}

func (j *job) verify(obj *format.Object) (verdict, error) {
	report, examined := (&objectio.Object{Object: *obj, Store: j.repo}).Verify(j.ctx)
	if encryption.IsKeyError(examined) {
		return j.verdictWithoutKey(obj, report, examined)
	}
	v, err := j.verdictOf(report, examined)
	if examined == nil {
		v.checked = report.Modified
	}
	return v, err
}

// verdictWithoutKey judges an object by its pieces alone. Damage on record that they do not account
// for may be in the contents, so that stays on record until the key is back.
func (j *job) verdictWithoutKey(obj *format.Object, pieces repo.Report, missing error) (verdict, error) {
	j.summary.WithoutKey++
	if obj.Lost || obj.Degraded && len(obj.Bad) == 0 && !pieces.Degraded() {
		return verdict{state: agentpb.Condition_UNREACHABLE, faults: pieces.Faults, repairErr: missing, undecided: true}, nil
	}
	return j.verdictOf(pieces, nil)
}

// record stores a verdict. Its ErrNoObject means that what looked like damage was a deletion.
func (j *job) record(obj *format.Object, v verdict) error {
	if v.undecided {
		return nil
	}
	found := objectio.Finding{Checked: v.checked}
	if v.state != agentpb.Condition_REPAIRED {
		found.Faults = v.faults
	}
	found.Lost = v.state == agentpb.Condition_LOST
	found.Unreachable = v.state == agentpb.Condition_UNREACHABLE
	if j.DryRun {
		if len(found.Faults) == 0 {
			return nil
		}
		_, err := j.catalog.Objects.Get(j.ctx, obj.ID)
		return err
	}
	return found.Record(j.ctx, j.catalog, obj)
}

func (j *job) countObject(obj *format.Object) {
	j.summary.Objects++
	j.summary.Bytes += obj.Size
}
