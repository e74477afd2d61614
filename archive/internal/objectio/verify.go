package objectio

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Verify reads all that is stored of an object, through the repo's checksums and
// through those of its frames. Its results are like those of repo.Repo.Verify. Bytes
// that were wrong when they were written are a final loss, since no parity can mend them.
//
// If it returns nil, the report's Modified is the time for the object's Checked. With an
// encryption.KeyError, the report is of the pieces alone.
func (o *Object) Verify(ctx context.Context) (repo.Report, error) { return o.VerifyTo(ctx, io.Discard) }

// VerifyTo is Verify, and also writes the object to dst as a repo's Read does. Its frames have yet to be checked by then.
func (o *Object) VerifyTo(ctx context.Context, dst io.Writer) (repo.Report, error) {
	began := time.Now()
	tail, wrong := o.Tail(ctx)
	var frames *object.Verifier
	if wrong == nil && tail.Table != nil {
		frames = object.NewVerifier(tail.Table)
		dst = io.MultiWriter(frames, dst)
	}
	report, err := o.Store.Verify(ctx, repo.ID(o.ID), o.Placement, dst)
	if err != nil {
		return report, err
	}
	if frames != nil {
		wrong = frames.Err()
	}
	switch {
	case errors.Is(wrong, object.ErrMalformed) || errors.Is(wrong, object.ErrBadFrame) || errors.Is(wrong, repo.ErrRange):
		report.Faults = append(report.Faults, repo.Fault{Where: "its contents", Err: wrong})
		report.Margin = -1
		return report, fmt.Errorf("repo %s: %w", o.Repo, &repo.LostError{ID: repo.ID(o.ID), Faults: report.Faults, Final: true})
	case wrong != nil:
		// The tail could not be read a moment ago, so the frames have gone unchecked.
		return report, notFinal(wrong)
	}
	if report.Modified.IsZero() {
		report.Modified = began
	}
	return report, nil
}

// notFinal is for an error that a later read has contradicted.
func notFinal(err error) error {
	if lost, ok := errors.AsType[*repo.LostError](err); ok {
		lost.Final = false
	}
	return err
}

// ReadBack examines an object that has just been written, and is to take the place
// of another. It completes the record, or else removes what it can of the object,
// so that no recovery prefers it to the one that it was to replace.
func (o *Object) ReadBack(ctx context.Context) error {
	report, err := o.Verify(ctx)
	return o.accept(ctx, report, err)
}

// ReadBackAs is ReadBack for an object whose bytes are still at hand.
func (o *Object) ReadBackAs(ctx context.Context, want []byte) error {
	got := bytes.NewBuffer(make([]byte, 0, len(want)))
	report, err := o.Store.Verify(ctx, repo.ID(o.ID), o.Placement, got)
	if err == nil && !bytes.Equal(got.Bytes(), want) {
		err = fmt.Errorf("repo %s: object %s has other bytes than were written", o.Repo, o.ID)
	}
	return o.accept(ctx, report, err)
}

func (o *Object) accept(ctx context.Context, report repo.Report, err error) error {
	if err != nil {
		_ = o.Store.Delete(ctx, repo.ID(o.ID), o.Placement) // gc takes what is left
		return fmt.Errorf("read back a new object: %w", err)
	}
	o.Bad = report.BadPieces()
	o.Checked = report.Modified
	return nil
}

// A Finding is what reading all of an object has shown.
type Finding struct {
	Faults []repo.Fault
	// Lost means that it cannot be read, and Unreachable that it could not be just now.
	Lost, Unreachable bool
	// Checked is set if every frame was read, and is the time for the object's Checked.
	Checked time.Time
}

// FindingOf takes the results of Verify. It reports whether they say anything of the object.
func FindingOf(report repo.Report, examined error) (f Finding, ok bool) {
	if examined == nil {
		return Finding{Faults: report.Faults, Checked: report.Modified}, true
	}
	return Finding{Faults: report.Faults, Lost: true}, repo.IsFinal(examined)
}

// Record stores a finding about the object whose record was obj. Its ErrNoObject
// means that what looked like damage was a deletion.
func (f Finding) Record(ctx context.Context, c *catalog.Catalog, obj *format.Object) error {
	bad := slices.Compact(slices.Sorted(slices.Values(repo.Report{Faults: f.Faults}.BadPieces())))
	// With nothing to clear, a mark that a read has made meanwhile may be newer than the finding.
	if len(bad) > 0 || obj.Degraded || obj.Lost {
		if err := c.Objects.SetDamage(ctx, obj.ID, bad, f.Lost || f.Unreachable && obj.Lost); err != nil {
			return err
		}
	}
	if f.Checked.IsZero() || f.Checked.Equal(obj.Checked) {
		return nil
	}
	return c.Objects.SetChecked(ctx, obj.ID, f.Checked)
}

// IsDamage reports whether an error from reading an object is certain not to pass.
// To find out, it may read the object again.
func (o *Object) IsDamage(ctx context.Context, err error) bool {
	lost, unreadable := errors.AsType[*repo.LostError](err)
	if !unreadable {
		return errors.Is(err, object.ErrMalformed) || errors.Is(err, repo.ErrPlacement) || errors.Is(err, repo.ErrRange)
	}
	if !lost.Final {
		_, err = o.Store.Verify(ctx, repo.ID(o.ID), o.Placement, io.Discard)
		lost, unreadable = errors.AsType[*repo.LostError](err)
	}
	return unreadable && lost.Final
}
