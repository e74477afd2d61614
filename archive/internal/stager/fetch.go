package stager

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/volume/format"
)

// acquire returns a span for each request, to be released, and sees that they are fetched.
func (s *Stager) acquire(ctx context.Context, requests []spanRequest) ([]*span, error) {
	began := time.Now()
	spans, missing, err := s.cache.acquire(ctx, requests)
	s.startFetch(priorityOf(ctx), began, missing)
	return spans, err
}

func (s *Stager) startFetch(at priority, began time.Time, spans []*span) {
	if len(spans) == 0 {
		return
	}
	f := &fetch{Stager: s, priority: at, began: began}
	for _, sp := range spans {
		f.jobs = append(f.jobs, &job{span: sp})
	}
	s.tasks.Go(func() {
		err := f.run()
		for _, j := range f.jobs {
			f.fail(j, err)
		}
	})
}

// A fetch fills a batch of spans, from whichever repos can.
type fetch struct {
	*Stager
	priority priority
	began    time.Time
	policy   *policy.Policy
	jobs     []*job
}

// A job is a fetch's knowledge of one span.
type job struct {
	*span
	parts []format.Part // of every copy
	// stored is what the copies hold of the span. It is all of it, unless the file is cut.
	stored     format.Run
	framesLeft int // frames, from the copy being tried
	done       bool
	failures   []string
	// transient is a failure in this round that its repo expects to pass.
	transient error
}

func (f *fetch) end(j *job, err error) {
	if !j.done {
		j.done = true
		f.cache.finish(j.span, j.blameTruncate(err))
	}
}

// fail flattens the repos' errors, whose numbers must not reach a reader as its own.
func (f *fetch) fail(j *job, err error) {
	switch {
	case j.done:
	case err != nil:
		f.end(j, err)
	case len(j.failures) == 0:
		f.end(j, fmt.Errorf("no copy holds bytes %d to %d; run scoutctl check", j.Offset, j.End()))
	default:
		f.end(j, fmt.Errorf("no copy can supply bytes %d to %d: %s", j.Offset, j.End(), strings.Join(j.failures, "; ")))
	}
}

// round tries each repo once.
func (f *fetch) round() (err error) {
	if err := f.fetching.acquire(f.ctx, f.priority, 1); err != nil {
		return err
	}
	defer f.fetching.Release(1)
	// Time spent behind fetches that got nothing counts. Waiting for the volume does not.
	timeout := f.stallTimeout - f.health.idleSince(f.began)
	f.policy, err = f.policies.Current(f.ctx)
	if err != nil {
		return err
	}
	for names := f.locate(); len(names) > 0; names = f.locate() {
		for i, name := range names {
			start := time.Now()
			f.tryRepo(name, timeout/time.Duration(len(names)-i))
			timeout -= f.health.idleSince(start)
			if !slices.ContainsFunc(f.jobs, func(j *job) bool { return !j.done }) {
				return nil
			}
		}
	}
	return f.ctx.Err()
}

// locate finds the parts, and returns their repos in the order in which to try
// them. Called again, it returns only those of parts that a repack has moved since.
func (f *fetch) locate() (names []string) {
	holds := map[string]bool{}
	for _, j := range f.jobs {
		if j.done {
			continue
		}
		from, err := f.catalog.Copies.Source(f.ctx, j.ino, j.version, j.Run)
		if err != nil {
			f.end(j, err)
			continue
		}
		j.cutSince = from.CutSince
		if slices.EqualFunc(from.Parts, j.parts, func(a, b format.Part) bool { return a.Object == b.Object }) {
			continue
		}
		j.parts = from.Parts
		j.stored = from.Clip(j.Run)
		for _, p := range j.parts {
			holds[p.Repo] = true
		}
	}
	for _, r := range f.policy.Repos {
		if holds[r.Name] {
			names = append(names, r.Name)
		}
	}
	return f.health.order(names)
}

// tryRepo reads what one repo holds of the spans that are left. A cut file may have
// two copies there. Its base's comes first, since its own has yet to be confirmed.
func (f *fetch) tryRepo(name string, timeout time.Duration) {
	var unavailable error
	for _, ofBase := range []bool{true, false} {
		var frames []frame
		for _, j := range f.jobs {
			if !j.done {
				frames = j.appendFrames(frames, name, ofBase)
			}
		}
		unavailable = f.readAll(name, frames, timeout, unavailable)
	}
}

// readAll reads frames from a repo. It takes and returns the failure, if any, after which that is asked for no more in this round.
func (f *fetch) readAll(name string, frames []frame, timeout time.Duration, unavailable error) error {
	slices.SortFunc(frames, frame.compare)
	for len(frames) > 0 && f.ctx.Err() == nil {
		n := 1
		for n < len(frames) && frames[n].continues(frames[n-1]) {
			n++
		}
		err := unavailable
		if err == nil {
			err = f.read(name, frames[:n], timeout)
		}
		if _, transient := repo.AsTransient(err); transient || errors.Is(err, errStalled) {
			unavailable = err
		}
		for _, fr := range frames[:n] {
			fr.job.addFailure(err)
		}
		frames = frames[n:]
	}
	return unavailable
}

// appendFrames appends the span's frames in one copy, if that has all of them.
func (j *job) appendFrames(frames []frame, name string, ofBase bool) []frame {
	covered, before := j.Offset, len(frames)
	j.runs = nil
	for i := range j.parts {
		p := &j.parts[i]
		if p.Repo != name || ofBase != (p.Version != j.version) || p.Start > covered {
			continue
		}
		covered = p.End
		j.from = entryPosition{p.Object, p.Entry}
		for _, fr := range object.Frames(p, j.stored) {
			frames = append(frames, frame{fr, p.Object, p.Label(j.ino), j})
			if last := len(j.runs) - 1; last >= 0 && j.runs[last].End() == fr.Offset {
				j.runs[last].Length += fr.Length
			} else {
				j.runs = append(j.runs, fr.Run)
			}
		}
	}
	j.framesLeft = len(frames) - before
	if covered < j.stored.End() || j.framesLeft == 0 || !ofBase && j.runs[len(j.runs)-1].End() > j.End() {
		return frames[:before]
	}
	return frames
}

// complete ends a job all of whose frames have been verified. The last frame of a
// cut file may have brought bytes from past the cut, and the file has zeros there.
func (f *fetch) complete(j *job) {
	clear(j.data[j.stored.Length:])
	if last := &j.runs[len(j.runs)-1]; last.End() >= j.stored.End() {
		last.Length = j.End() - last.Offset
	}
	f.end(j, nil)
}

func (j *job) addFailure(err error) {
	if _, ok := repo.AsTransient(err); ok {
		j.transient = err
	}
	if err != nil && !j.done && !slices.Contains(j.failures, err.Error()) {
		j.failures = append(j.failures, err.Error())
	}
}

// inRepo names the repo in an error that did not come from it.
func inRepo(name string, err error) error { return fmt.Errorf("repo %s: %w", name, err) }

// read fetches neighbouring frames of one object in one request. Its errors name the repo.
func (f *fetch) read(name string, frames []frame, timeout time.Duration) error {
	if err := f.health.avoided(name); err != nil {
		return inRepo(name, err)
	}
	if timeout <= 0 {
		return inRepo(name, errStalled)
	}
	obj, err := f.catalog.Objects.Get(f.ctx, frames[0].object)
	if err != nil {
		return inRepo(name, err)
	}
	ctx, cancel := context.WithCancelCause(f.ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(timeout, func() { cancel(errStalled) })
	defer watchdog.Stop()
	r, err := f.policy.Open(name)
	if err != nil {
		return err
	}
	from, to := frames[0].At, frames[len(frames)-1].Next()
	dst := newSink(frames, f.complete, func() {
		watchdog.Reset(timeout)
		f.health.progressed()
	})
	report, err := r.Read(repo.WithRetryTimeout(ctx, repoRetryTimeout), repo.ID(obj.ID), obj.Placement, int64(from), int64(to-from), dst)
	if err != nil && ctx.Err() != nil {
		err = inRepo(name, context.Cause(ctx))
	} else if err == nil && dst.err != nil {
		err = inRepo(name, dst.err)
	}
	if f.ctx.Err() != nil {
		return err
	}
	if err != nil {
		f.noteFailure(name, err)
	}
	// A component that could not be asked says nothing of the object.
	report.Faults = slices.DeleteFunc(slices.Clone(report.Faults), repo.Fault.IsOutage)
	if !f.RecordsNothing && (report.Degraded() || dst.err != nil) && isUnrecordedDamage(&obj, report, err) {
		f.recordDamage(name, obj.ID, report, err)
	}
	return err
}

// isUnrecordedDamage reports whether the damage that a read has met is more than an object's record shows.
func isUnrecordedDamage(obj *format.Object, report repo.Report, failure error) bool {
	// An object that now cannot be read must not pass for one that has been read back.
	if !obj.Degraded || failure != nil && !obj.Checked.IsZero() {
		return true
	}
	unrecorded := func(piece uint8) bool { return !slices.Contains(obj.Bad, piece) }
	return len(obj.Bad) > 0 && slices.ContainsFunc(report.BadPieces(), unrecorded)
}

func (f *fetch) recordDamage(name string, id format.ObjectID, report repo.Report, failure error) {
	faults := fmt.Sprint(report.Faults)
	if failure != nil {
		faults = failure.Error()
	}
	f.log.Warn("an object is damaged", slog.String("repo", name), slog.String("object", id.String()), slog.String("faults", faults))
	if err := f.catalog.Objects.MarkDegraded(f.ctx, id, report.BadPieces()); err != nil && f.ctx.Err() == nil {
		f.log.Warn("could not record the damage", slog.String("object", id.String()), slog.String("error", err.Error()))
	}
}
