package draft

import (
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// These methods of Fixer tell the archive's agent that a repair has lost items.

// MarkCatalogIncomplete keeps garbage collection away from the objects whose records a
// repair may have lost. It also has each metadata backup start a new image, because
// what was lost has left no record of its deletion for the backup to follow.
func (f *Fixer) MarkCatalogIncomplete() {
	value, _ := f.draft.Get(format.ItemArchiveOwner.Key())
	if owner, err := format.ParseArchiveOwner(value); err == nil {
		owner.IncompleteBefore = time.Now()
		f.draft.Put(format.ItemArchiveOwner.Key(), owner.Encode())
	}
	f.draft.Scan(format.ItemMetadataBackups.Key(), func(k format.Key, value []byte) bool {
		if j, err := format.ParseMetadataBackup(value); err == nil {
			j.Current.Broken, j.Next.Broken = true, true
			f.draft.Put(k, j.Encode())
		}
		return true
	})
}

// ResetUnmatchedCount has the agent count again the files that match no rule, since a
// repair may have lost some of those files, or the items that count them.
func (f *Fixer) ResetUnmatchedCount() {
	value, _ := f.draft.Get(format.ItemAgent.Key())
	if cursor, err := format.ParseAgentCursor(value); err == nil && cursor.Counted {
		cursor.Counted = false
		f.draft.Put(format.ItemAgent.Key(), cursor.Encode())
	}
}

// ResetRetainCursors has the namespaces look at all their files again, since a repair may have lost tasks to retain some.
func (f *Fixer) ResetRetainCursors() {
	f.draft.Scan(format.RetainCursorKey(0), func(k format.Key, value []byte) bool {
		if cursor, err := format.ParseRetainCursor(value); err == nil {
			cursor.Position = format.Position{}
			f.draft.Put(k, cursor.Encode())
		}
		return true
	})
}

// MarkHistoryRepaired has each restore of an earlier moment say that it may be incomplete.
func (f *Fixer) MarkHistoryRepaired() {
	if !f.draft.Super.Features.Has(format.FeatureHistory) {
		return
	}
	value, _ := f.draft.Get(format.ItemHistory.Key())
	reach, _ := format.ParseHistoryReach(value) // one that is malformed begins afresh
	reach.Repaired = max(f.draft.State.Commit.LastSeq+1, format.SeqAt(time.Now()))
	f.draft.State.Commit.LastSeq = reach.Repaired
	f.draft.Put(format.ItemHistory.Key(), reach.Encode())
}
