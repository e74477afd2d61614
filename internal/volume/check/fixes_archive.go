package check

import (
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// These methods of fixer tell the archive's agent that a repair has lost items.

// markCatalogIncomplete keeps garbage collection away from the objects whose records a
// repair may have lost. It also has each metadata backup start a new image, because
// what was lost has left no record of its deletion for the backup to follow.
func (f *fixer) markCatalogIncomplete() {
	value, _ := f.draft.get(format.ItemArchiveOwner.Key())
	if owner, err := format.ParseArchiveOwner(value); err == nil {
		owner.IncompleteBefore = time.Now()
		f.draft.put(format.ItemArchiveOwner.Key(), owner.Encode())
	}
	f.draft.scan(format.ItemMetadataBackups.Key(), func(k format.Key, value []byte) bool {
		if j, err := format.ParseMetadataBackup(value); err == nil {
			j.Current.Broken, j.Next.Broken = true, true
			f.draft.put(k, j.Encode())
		}
		return true
	})
}

// resetUnmatchedCount has the agent count again the files that match no rule, since a
// repair may have lost some of those files, or the items that count them.
func (f *fixer) resetUnmatchedCount() {
	value, _ := f.draft.get(format.ItemAgent.Key())
	if cursor, err := format.ParseAgentCursor(value); err == nil && cursor.Counted {
		cursor.Counted = false
		f.draft.put(format.ItemAgent.Key(), cursor.Encode())
	}
}
