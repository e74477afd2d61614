package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Table is the history of a volume.
type Table struct{ store *inode.Store }

// New returns the history as one node sees it.
func New(store *inode.Store) *Table { return &Table{store} }

// A Moment is a point in the history that can be read.
type Moment struct {
	Seq format.Seq
	// Time is the moment as people would name it.
	Time time.Time
	// Snapshot is set if it is that of one. Only the snapshot's tree can then be read.
	Snapshot *format.Snapshot
	// Doubt, if set, is why what is read may differ from what was there.
	Doubt error
}

// ErrOutOfReach means that a moment is not in the history.
var ErrOutOfReach = errors.New("out of the history's reach")

// ReadReach returns which moments the history has. It is zero if that has not begun.
func ReadReach(r inode.Reader) (format.HistoryReach, error) {
	value, _, err := r.Get(format.ItemHistory.Key())
	if err != nil {
		return format.HistoryReach{}, err
	}
	return format.ParseHistoryReach(value)
}

// Begin starts the history of a volume that has just been upgraded. On any other it does nothing.
func (t *Table) Begin(ctx context.Context) error {
	if !t.store.KeepsHistory() {
		return nil
	}
	var reach format.HistoryReach
	err := t.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		reach, err = ReadReach(snap)
		return err
	})
	if err != nil || reach.Oldest != 0 {
		return err
	}
	return t.editReach(ctx, func(reach *format.HistoryReach, now format.Seq) { reach.Oldest = cmp.Or(reach.Oldest, now) })
}

// editReach changes the reach durably. It may call edit more than once.
func (t *Table) editReach(ctx context.Context, edit func(reach *format.HistoryReach, now format.Seq)) error {
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		if err := o.Lock(format.ItemHistory.Key(), lock.Write); err != nil {
			return err
		}
		reach, err := ReadReach(o.Tx)
		if err != nil {
			return err
		}
		now, err := o.Seq()
		if err != nil {
			return err
		}
		edit(&reach, now)
		o.Put(format.ItemHistory.Key(), reach.Encode())
		return o.Checkpoint()
	})
}

// At returns the moment for a time within [trash] keep.
func (t *Table) At(ctx context.Context, when time.Time) (Moment, error) { return t.at(ctx, when, true) }

// AtAnyAge is At for a time that may be older than [trash] keep, if the history still has it.
func (t *Table) AtAnyAge(ctx context.Context, when time.Time) (Moment, error) {
	return t.at(ctx, when, false)
}

func (t *Table) at(ctx context.Context, when time.Time, withinKeep bool) (m Moment, err error) {
	if err := t.store.Features().Require(format.FeatureHistory); err != nil {
		return m, err
	}
	err = t.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
		// Later operations get numbers above the snapshot's last, but with a slow clock not above the time.
		m = Moment{Seq: min(format.SeqAt(when), snap.LastSeq), Time: when}
		if format.SeqAt(when) > max(snap.LastSeq, format.SeqAt(time.Now().Add(clockSlack))) {
			return fmt.Errorf("%s is in the future", spell(when))
		}
		reach, err := ReadReach(snap)
		if err != nil {
			return err
		}
		expiry, err := inode.ReadExpiry(snap)
		if err != nil {
			return err
		}
		if withinKeep && format.SeqAt(when) < expiry.Before && reach.Oldest < expiry.Before {
			return fmt.Errorf("%s is %w: [trash] keep is %s; see scoutctl snapshot ls", spell(when), ErrOutOfReach, cli.FormatDuration(expiry.Keep))
		}
		m.Doubt = cmp.Or(repairDoubt(reach, m.Seq), clockDoubt(reach, snap.LastSeq, m.Seq))
		return CheckReach(reach, m.Seq)
	})
	return m, err
}

// CheckReach returns ErrOutOfReach, with the cause, for a moment that a history does not have.
func CheckReach(reach format.HistoryReach, moment format.Seq) error {
	switch {
	case reach.Oldest == 0:
		return fmt.Errorf("%s is %w, which has not begun", spell(moment.Time()), ErrOutOfReach)
	case moment >= reach.Oldest:
		return nil
	case reach.Early:
		return fmt.Errorf("%s is %w: what was older than %s went to make room in the metadata region; grow the volume to keep more",
			spell(moment.Time()), ErrOutOfReach, spell(reach.Oldest.Time()))
	}
	return fmt.Errorf("%s is %w, which begins at %s", spell(moment.Time()), ErrOutOfReach, spell(reach.Oldest.Time()))
}

func repairDoubt(reach format.HistoryReach, moment format.Seq) error {
	if moment >= reach.Repaired {
		return nil
	}
	return fmt.Errorf("scoutctl check --repair found metadata lost at %s, so some files of before then may be missing or different", spell(reach.Repaired.Time()))
}

func spell(t time.Time) string { return t.Format(time.RFC3339) }

// Read runs fn on a view of the moment. It may start fn afresh several times. It asks the leader
// nothing, so the view's present is the newest commit that this node has heard of.
func (t *Table) Read(ctx context.Context, m Moment, fn func(View) error) error {
	return t.store.Node.ReadKnown(ctx, t.viewing(m, fn))
}

// ReadFresh is Read with the volume's last commit as the present.
func (t *Table) ReadFresh(ctx context.Context, m Moment, fn func(View) error) error {
	return t.store.Node.ReadCommitted(ctx, t.viewing(m, fn))
}

func (t *Table) viewing(m Moment, fn func(View) error) func(node.Snapshot) error {
	return func(snap node.Snapshot) error {
		if err := m.checkKept(snap); err != nil {
			return err
		}
		return fn(View{snap: snap, store: t.store, at: m.Seq})
	}
}

// checkKept must read the snapshot from which the history is read. The reach moves, and a snapshot goes, before their items do.
func (m Moment) checkKept(snap node.Snapshot) error {
	if m.Snapshot == nil {
		reach, err := ReadReach(snap)
		if err != nil {
			return err
		}
		return CheckReach(reach, m.Seq)
	}
	now, err := readSnapshot(snap, m.Snapshot.Name)
	if err == nil && now.Moment != m.Seq {
		return ErrNoSnapshot
	}
	return err
}
