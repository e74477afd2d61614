package draft

import (
	"bytes"
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// Losses records the ranges of keys that damaged segments have lost. A lost item may
// have hidden an older one, which the draft then shows as if it were current.
type Losses struct {
	errs   *FirstError
	store  *lsm.Store
	Stored *lsm.Version // the items as nodes see them, before any salvage
	Ranges []lsm.LostRange
}

// NewLosses returns the record of a draft's losses, which is empty.
func NewLosses(d *Draft) *Losses { return &Losses{errs: d.errs, store: d.Store} }

// Overlaps reports whether items from first to last may have been lost.
func (ls *Losses) Overlaps(first, last format.Key) bool {
	return slices.ContainsFunc(ls.Ranges, func(l lsm.LostRange) bool {
		return bytes.Compare(l.First, last.Bytes()) <= 0 && bytes.Compare(first.Bytes(), l.Last) <= 0
	})
}

// Suspect reports whether the draft has an item only because a newer one may have been
// lost.
func (ls *Losses) Suspect(k format.Key) bool {
	if !ls.Overlaps(k, k) {
		return false
	}
	_, ok, err := ls.store.Get(ls.Stored, k.Bytes())
	ls.errs.StopIfUnread(err)
	return err != nil || !ok
}
