package recovery

import (
	"errors"
	"fmt"
	"time"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs/restore"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A recovery as of an earlier moment is an ordinary one, and then a restore of the root in place. So
// what happened after that moment is not lost either: it is in the new volume's history and trash.

// A rollback is the steps of a recovery that has a Moment.
type rollback struct{ *recovery }

// wantsEarlier reports whether the files are wanted as of a moment before the backup's.
func (r rollback) wantsEarlier() bool {
	return !r.Moment.IsZero() && format.SeqAt(r.Moment) < r.backup.Horizon
}

// checkMoment refuses a moment that the backup does not have, while nothing has changed.
func (r rollback) checkMoment() error {
	switch {
	case r.Moment.IsZero():
		return nil
	case r.backup.Horizon == 0:
		return errors.New("no stored namespace can be read, so there is no history; recover without --as-of")
	case r.Moment.After(time.Now()):
		return fmt.Errorf("%s is in the future", r.Moment.Format(time.RFC3339))
	case !r.wantsEarlier():
		return nil
	case r.reach.Oldest == 0:
		return errors.New("the stored namespace has no history, as its volume lacked that feature; recover without --as-of")
	}
	return history.CheckReach(r.reach, format.SeqAt(r.Moment))
}

// goBack restores the volume to the moment, and has the summary describe that.
func (r rollback) goBack() error {
	if !r.wantsEarlier() {
		if !r.Moment.IsZero() {
			r.Notes = append(r.Notes, "the stored namespace ends before that time, so the files are as of its end")
		}
		return nil
	}
	m, err := r.catalog.History.AtAnyAge(r.ctx, r.Moment)
	if err != nil {
		return err
	}
	tree, err := restore.Find(r.ctx, r.files, m, "")
	if err != nil {
		return err
	}
	if m.Doubt != nil {
		r.problem(m.Doubt)
	}
	r.AsOf, r.Fates = r.Moment, map[Fate]uint64{}
	r.Files, r.Directories, r.Others, r.Bytes = 0, 0, 0, 0
	return tree.Restore(r.ctx, restore.Options{Report: r.reportRestored})
}

func (r rollback) reportRestored(o restore.Outcome) error {
	switch {
	case o.Action == restore.Removed:
	case o.Action == restore.SetAside:
		r.Notes = append(r.Notes, fmt.Sprintf("%s is of a later time, and stays, as %v", o.Below, o.Err))
	case o.Action == restore.Failed:
		r.problem(fmt.Errorf("%s: %w", o.Below, o.Err))
	case o.Action == restore.Uncopied:
		return r.reportUncopied(o)
	case o.Type == format.Regular:
		r.Files++
		r.Bytes += o.Size
	case o.Type == format.Directory:
		r.Directories++
	default:
		r.Others++
	}
	return nil
}

func (r rollback) reportUncopied(o restore.Outcome) error {
	f := Finding{Path: o.Below, Fate: Newer}
	switch {
	case o.Occupant.IsZero():
		f.Fate = NoCopy
	case o.Occupant.Before(o.Mtime):
		f.Fate = Older
	}
	r.Fates[f.Fate]++
	return r.Finding(f)
}
