package confirm

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// probeTimeout is long enough for a disk that hangs, and for a short spell of throttling.
	probeTimeout = 20 * time.Second
	// maxRemembered bounds the memory of a check that goes on for long.
	maxRemembered = 1 << 14
)

// evidence is what a Check knows of one object.
type evidence struct {
	Verdict
	object objectio.Object
	probed time.Time
	// needsReadBack is set while the grade rests on a probe that is not enough.
	needsReadBack bool
	// read is the report of reading it back in this check, if that succeeded.
	read *repo.Report
}

func (c *Check) evidenceOf(in copies.ObjectList) []*evidence {
	all := make([]*evidence, len(in.Objects))
	for i, id := range in.Objects {
		if c.objects[id] == nil {
			c.objects[id] = &evidence{object: *objectio.New(id, in.Repo, nil)}
		}
		all[i] = c.objects[id]
	}
	return all
}

func (c *Check) evictStale() {
	if len(c.objects) > maxRemembered {
		maps.DeleteFunc(c.objects, func(_ format.ObjectID, e *evidence) bool { return time.Since(e.probed) > FreshFor })
	}
}

// needsProbe reports whether an object has never been probed, or has a good grade that is too old
// to destroy a copy on. A refusal stands, because only what allows a deletion has to be fresh.
func (e *evidence) needsProbe() bool {
	return e.probed.IsZero() || e.Grade > Unreadable && time.Since(e.probed) > FreshFor
}

// probe grades an object by the presence and length of its pieces, and decides whether that is enough.
func (c *Check) probe(ctx context.Context, e *evidence) {
	o := &e.object
	e.probed = time.Now()
	e.needsReadBack = false
	if err := c.load(ctx, o); err != nil {
		e.Verdict = Verdict{Cause: err}
		return
	}
	brief, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	report, err := o.Store.Probe(brief, repo.ID(o.ID), o.Placement)
	if err != nil && ctx.Err() == nil && (brief.Err() != nil || isOutage(brief, o.Store, report)) {
		err = c.noteUnresponsive(o.Repo, err)
	} else if err == nil {
		c.confirmer.setUnresponsive(o.Repo, time.Time{})
	}
	e.Verdict = c.verdictOn(o, report, err)
	switch {
	case err != nil:
		// A final loss is read too, so that it is recorded, and a rebuild then mends it.
		e.needsReadBack = repo.IsFinal(err)
	case e.read != nil && !report.Modified.After(e.read.Modified) && subset(report.BadPieces(), e.read.BadPieces()):
		// This check has read the object, and it has not changed since. The reading may have
		// found rot that a probe cannot see, so its verdict holds, and not the probe's.
		e.Verdict = c.verdictOn(o, *e.read, nil)
	default:
		e.needsReadBack = !isReadBackCurrent(o, report)
	}
}

// isOutage reports whether an object that is in one piece could not be read because its whole store is away.
func isOutage(ctx context.Context, in repo.Repo, report repo.Report) bool {
	if len(report.Faults) != 1 || !report.Faults[0].Away {
		return false
	}
	h, err := in.Health(ctx)
	return err != nil || !h.AnyHealthy()
}

// load reads an object's record and opens its repo, unless there is no point in asking about it.
func (c *Check) load(ctx context.Context, o *objectio.Object) error {
	c.mu.Lock()
	silence := c.unresponsive[o.Repo]
	c.mu.Unlock()
	if silence != nil {
		return silence
	}
	record, err := c.catalog.Objects.Get(ctx, o.ID)
	if err != nil {
		return err
	}
	if record.Lost {
		return fmt.Errorf("repo %s: object %s is lost; run scoutctl repo rebuild", o.Repo, o.ID)
	}
	o.Object = record
	o.Store, err = c.policy.Open(o.Repo)
	if err != nil {
		return c.noteUnresponsive(o.Repo, err)
	}
	return nil
}

// noteUnresponsive keeps the check from waiting for the same repo over each object. It returns the error to show.
func (c *Check) noteUnresponsive(name string, err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("repo %s: %w; see scoutctl repo status", name, repo.ErrTimeout)
	}
	c.confirmer.setUnresponsive(name, time.Now())
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unresponsive[name] = err
	return err
}

// isReadBackCurrent reports whether an earlier reading back still holds, given what a probe has
// found. A probe reads no data, so it cannot tell a piece with the right bytes from one of the right length.
func isReadBackCurrent(o *objectio.Object, probe repo.Report) bool {
	// Bytes that were garbled on their way to the repo show only in the checksums of their frames.
	// So an object is read once, and again whenever a piece has been written since.
	if o.Checked.IsZero() || probe.Modified.After(o.Checked) {
		return false
	}
	// A piece that is recorded as bad and looks sound is either rotten within, or has never been
	// read. To believe the probe would be to count parity that may not be there.
	if o.Degraded && (len(o.Bad) == 0 || !subset(o.Bad, probe.BadPieces())) {
		return false
	}
	// A piece that has gone bad on a disk that is present is new damage, and there may be more of it.
	// One whose component is merely away says nothing of the others.
	return !slices.ContainsFunc(probe.Faults, func(f repo.Fault) bool { return !f.Away && !slices.Contains(o.Bad, uint8(f.Piece)) })
}

func subset(some, all []uint8) bool {
	return !slices.ContainsFunc(some, func(piece uint8) bool { return !slices.Contains(all, piece) })
}

// readBack grades an object by reading all of it, and records what that shows.
func (c *Check) readBack(ctx context.Context, e *evidence) {
	o := &e.object
	report, err := o.Verify(ctx)
	e.Verdict = c.verdictOn(o, report, err)
	e.needsReadBack = false
	if err == nil {
		e.read = &report
	}
	if found, ok := objectio.FindingOf(report, err); ok && !c.DryRun {
		// Without the record the object is only read again, so a full metadata region must not stop a release.
		_ = found.Record(ctx, c.catalog, &o.Object)
	}
}

// verdictOn turns a repo's report into a grade.
func (c *Check) verdictOn(o *objectio.Object, report repo.Report, err error) Verdict {
	if err != nil {
		return Verdict{Grade: Unreadable, Cause: err}
	}
	if !report.Degraded() {
		return Verdict{Grade: Whole}
	}
	cfg, _ := c.policy.Repo(o.Repo)
	minParity := backend.Traits(cfg).MinParity
	cause := fmt.Errorf("repo %s: object %s has %d parity left, and min_parity is %d (%s); see scoutctl repo status",
		o.Repo, o.ID, report.Margin, minParity, report.Faults[0])
	if report.Margin < minParity {
		return Verdict{Grade: Readable, Cause: cause}
	}
	return Verdict{Grade: Redundant, Cause: cause}
}

// CanReach reports whether any repo is sound enough to give some file a grade.
// It saves asking about every file during an outage, and is no evidence for any.
func (c *Check) CanReach(ctx context.Context, want Grade) bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	for _, cfg := range c.policy.Repos {
		r, err := c.policy.Open(cfg.Name)
		if err != nil || c.policy.Keys(cfg.Name).LacksAll(ctx) {
			continue
		}
		needed := 0
		if want > Readable {
			needed = backend.Traits(cfg).MinParity
		}
		if h, err := r.Health(ctx); err == nil && h.AnyHealthy() && h.BestMargin >= needed {
			return true
		}
	}
	return false
}
