package check

import (
	"bytes"
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// losses records the ranges of keys that damaged segments have lost. A lost item may
// have hidden an older one, which the draft then shows as if it were current.
type losses struct {
	errs   *firstError
	store  *lsm.Store
	stored *lsm.Version // the items as nodes see them, before any salvage
	ranges []lsm.LostRange
}

// overlaps reports whether items from first to last may have been lost.
func (ls *losses) overlaps(first, last format.Key) bool {
	return slices.ContainsFunc(ls.ranges, func(l lsm.LostRange) bool {
		return bytes.Compare(l.First, last.Bytes()) <= 0 && bytes.Compare(first.Bytes(), l.Last) <= 0
	})
}

// suspect reports whether the draft has an item only because a newer one may have been
// lost.
func (ls *losses) suspect(k format.Key) bool {
	if !ls.overlaps(k, k) {
		return false
	}
	_, ok, err := ls.store.Get(ls.stored, k.Bytes())
	ls.errs.stopIfUnread(err)
	return err != nil || !ok
}
