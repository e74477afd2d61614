package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/fs/retention"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A retainer retains, holds or unholds regular files.
type retainer struct {
	*walk
	request *controlpb.FilesRequest
	meter   progressMeter
	control retention.Control
	// until is the same for all the files of a request.
	until format.VolumeTime
	// outside counts the files whose bytes only an outside agent has.
	outside int
}

// newRetainer serves only administrators. No one can undo a retention, so an owner
// could otherwise fill the volume, and fix the folders above, for a hundred years.
func (s *Service) newRetainer(request *controlpb.FilesRequest, w *walk) (action, error) {
	if err := s.mayAdminister(w.ctx); err != nil {
		return nil, err
	}
	if err := cmp.Or(checkStaging(request), s.member.Inodes.Features().Require(format.FeatureRetention)); err != nil {
		return nil, err
	}
	r := &retainer{walk: w, request: request, meter: progressMeter{walk: w, wanted: request.Progress}, control: retention.NewControl(s.member.Inodes)}
	var err error
	switch {
	case request.Verb != controlpb.Verb_RETAIN:
	case request.RetainUntil != nil:
		r.until, err = r.control.EndAt(w.ctx, request.RetainUntil.AsTime())
	default:
		r.until, err = r.control.EndAfter(w.ctx, request.RetainFor.AsDuration())
	}
	return r, err
}

// runAudited changes no file before the audit log has the request durably, and then records the outcome.
func (r *retainer) runAudited() error {
	var options []string
	if r.request.Recursive {
		options = append(options, "-r")
	}
	if r.until != 0 {
		options = append(options, "--until", r.until.Time().UTC().Format(time.RFC3339))
	}
	act := audit.Act{Name: strings.ToLower(r.request.Verb.String()), Summary: strings.Join(options, " "), Details: r.request.Paths}
	pending, err := r.member.Files.Audit.Begin(r.ctx, act)
	if err != nil {
		return err
	}
	err = r.run(r, r.request.Paths)
	result := fmt.Sprintf("changed %s, and %d failed", cli.Count(r.outcomes.done.Files, "file"), r.outcomes.failed)
	pending.End(r.ctx, result, cmp.Or(err, r.outcomes.firstFailure))
	if err != nil || r.outcomes.done.Files+r.outcomes.already.Files == 0 {
		return err
	}
	return r.backUp()
}

// recordRefusal adds a request that was refused to the audit log, if it concerns retention. It returns the cause.
func (s *Service) recordRefusal(ctx context.Context, request *controlpb.FilesRequest, cause error) error {
	verbs := []controlpb.Verb{controlpb.Verb_RETAIN, controlpb.Verb_HOLD, controlpb.Verb_UNHOLD}
	if !slices.Contains(verbs, request.Verb) || s.readOnly() {
		return cause
	}
	act := audit.Act{Name: strings.ToLower(request.Verb.String()), Details: request.Paths}
	if request.Recursive {
		act.Summary = "-r"
	}
	return s.member.Files.Audit.Refuse(ctx, act, cause)
}

func (r *retainer) apply(it item) error { return r.eachFile(it, r.request.Recursive, r.applyToFile) }

func (r *retainer) applyToFile(it item) error {
	changed, err := r.change(it.Ino)
	switch {
	case err != nil:
		return r.fail(it, err)
	case changed:
		r.outcomes.done.Add(it.Size)
	default:
		r.outcomes.already.Add(it.Size)
	}
	if it.HeldOutside && r.request.Verb != controlpb.Verb_UNHOLD {
		r.outside++
	}
	r.meter.add(it.Size, true)
	return r.meter.show(0, 0)
}

func (r *retainer) change(ino format.Ino) (changed bool, err error) {
	switch r.request.Verb {
	case controlpb.Verb_RETAIN:
		return r.control.Retain(r.ctx, ino, r.until)
	case controlpb.Verb_HOLD:
		return r.control.Hold(r.ctx, ino)
	}
	return r.control.Unhold(r.ctx, ino)
}

// finish makes the changes durable.
func (r *retainer) finish() error {
	if err := cmp.Or(r.member.Node.Commits.Sync(r.ctx), r.meter.showLast()); err != nil || r.outside == 0 {
		return err
	}
	return r.notify(fmt.Sprintf("only an outside agent has the data of %s, which Scout cannot keep from changing there; run scoutctl archive", cli.Count(r.outside, "file")))
}

// backUp has an agent bring the metadata backup up to date, as it does after any request to archive.
// The changes are in force whether or not that works, so a failure is only a remark.
func (r *retainer) backUp() error {
	_, failure := r.member.Agents.Agent(node.Route{}).Archive(r.ctx, &agentpb.FilesRequest{Uid: r.uid})
	if failure == nil || r.ctx.Err() != nil {
		return r.ctx.Err()
	}
	if errors.Is(failure, node.ErrNoAgent) {
		if cfg, err := r.member.Files.Config.Current(r.ctx); err != nil || len(cfg.Repos) == 0 {
			return err
		}
	}
	return r.notify("this is in force, but scoutctl recover would not yet know of it: " + failure.Error())
}

func (r *retainer) notify(text string) error {
	return r.stream.Send(&controlpb.FileBatch{Notice: text})
}

// retainedUntil returns nil for contents that have never been retained.
func retainedUntil(r format.Retention) *timestamppb.Timestamp {
	if r.Until == 0 {
		return nil
	}
	return timestamppb.New(r.Until.Time())
}

// viewClock returns nil for a volume that does not use retention.
func (s *Service) viewClock(ctx context.Context) (*controlpb.VolumeClock, error) {
	clock, err := retention.StoredClock(ctx, s.member.Inodes)
	if err != nil || !clock.Started() {
		return nil, err
	}
	v := &controlpb.VolumeClock{Time: rpc.Timestamp(clock.Time.Time()), Lag: durationpb.New(clock.Lag()), Keep: durationpb.New(clock.Keep)}
	if clock.ShorterAt != 0 {
		v.ShorterKeep, v.ShorterAt = durationpb.New(clock.ShorterKeep), rpc.Timestamp(clock.ShorterAt.Time())
	}
	return v, nil
}
