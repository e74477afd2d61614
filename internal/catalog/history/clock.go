package history

import (
	"context"
	"fmt"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Sequence numbers never go back. So once one host's clock has run ahead, all changes get later numbers than
// their times, until the other clocks have caught up. A time in that span then names an earlier state than it should.
// Nothing can say which, but the span is remembered, so that no restore passes for exact.

// clockSlack is how far the hosts' clocks may differ unremarked.
const clockSlack = time.Minute

func isAhead(last format.Seq, now time.Time) bool { return last.Time().After(now.Add(clockSlack)) }

// A ClockWatch notes in the reach when sequence numbers are ahead of this node's clock.
type ClockWatch struct {
	table *Table
	// right is the last time at which they were not, if this node has seen one.
	right time.Time
}

// NewClockWatch returns a watch, for one goroutine.
func NewClockWatch(t *Table) *ClockWatch { return &ClockWatch{table: t} }

// Look compares the two once.
func (w *ClockWatch) Look(ctx context.Context) error {
	if !w.table.store.KeepsHistory() {
		return nil
	}
	var last format.Seq
	var reach format.HistoryReach
	err := w.table.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		last = snap.LastSeq
		reach, err = ReadReach(snap)
		return err
	})
	now := time.Now()
	if err != nil {
		return err
	}
	if !isAhead(last, now) {
		w.right = now
		return nil
	}
	if last <= reach.AheadTo {
		return nil
	}
	// If this node's own clock was the fast one, and has been put back, then it is not known when that began.
	var from format.Seq
	if !w.right.IsZero() && now.Round(0).Sub(w.right.Round(0)) > now.Sub(w.right)-clockSlack {
		from = format.SeqAt(w.right.Add(-clockSlack))
	}
	return w.table.editReach(ctx, func(reach *format.HistoryReach, now format.Seq) {
		if reach.AheadTo < reach.Oldest {
			reach.AheadFrom = from
		}
		reach.AheadFrom, reach.AheadTo = min(reach.AheadFrom, from), now+format.Seq(clockSlack)
	})
}

func clockDoubt(reach format.HistoryReach, last, moment format.Seq) error {
	if isAhead(last, time.Now()) && last > reach.AheadTo { // the leader has yet to notice
		reach.AheadFrom, reach.AheadTo = 0, last
	}
	if moment < reach.AheadFrom || moment >= min(reach.AheadTo, last) {
		return nil
	}
	return fmt.Errorf("a host's clock ran ahead, to about %s, and changes from then on count as made after that; this may be an earlier state than you asked for",
		spell(reach.AheadTo.Time()))
}
