package agent

import (
	"time"

	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/volume/format"
)

// pageSize is how many changes, or tasks, are taken at once.
const pageSize = 10000

// Follow moves the cursor over one page of changes.
func (w *worker) Follow() (more bool, err error) {
	page, err := w.catalog.Backlog.NextChanges(w.ctx, pageSize)
	if err != nil {
		return false, err
	}
	var tasks []format.Task
	now := time.Now()
	for i := range page.Inodes {
		if t, needed := taskFor(&page.Inodes[i], now); needed {
			tasks = append(tasks, t)
		}
	}
	if err := w.catalog.Backlog.Advance(w.ctx, page, tasks); err != nil {
		return false, err
	}
	if len(tasks) > 0 {
		wakeUp(w.wake)
	}
	return page.More, nil
}

// taskFor says when an inode next needs the agent, if it does.
func taskFor(c *backlog.InodeInfo, now time.Time) (t format.Task, needed bool) {
	t = c.Task
	t.Due = now
	switch {
	case c.Err != nil || c.Leftovers || c.Moved || c.Miscounted():
		return t, true
	case c.Deleted || c.Attr.Type() != format.Regular:
		return t, false
	}
	v := c.Requirement(now)
	if c.Tasked && (v.Satisfied || !c.TaskDue.After(now)) {
		// Its task may be under way, and about to count the file as it was before this change.
		return t, true
	}
	t.Version = c.Attr.DataVersion
	t.Since = v.Since
	t.Due = v.Due
	t.Large = isLarge(c)
	return t, !v.Satisfied
}
