// Package backlog is the agents' list of files to archive: a cursor in the index of changes, and
// a task for each file behind it that still needs something. It also applies the rules to files.
//
// It describes files from a commit, not under their locks, so looking at one does not disturb its writer.
package backlog

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Backlog is the agent's place in the index of changes, and a task for each
// inode behind that place that still needs something. Between them they name
// every file that lacks a copy, whenever the agent is killed.
type Backlog struct{ store *inode.Store }

// New returns the backlog that the volume's agents share.
func New(store *inode.Store) *Backlog { return &Backlog{store} }

// ChangeBatch is the changes that follow the agent's cursor.
type ChangeBatch struct {
	Inodes []InodeInfo
	// More says whether there may be others already.
	More bool

	from, to format.AgentCursor
	obsolete []format.Key // see obsoleteTallies
}

// MovesCursor reports whether Advance changes the cursor. It can with no inodes.
func (n *ChangeBatch) MovesCursor() bool { return n.to != n.from }

// NextChanges returns the files and directories among the next changes.
func (b *Backlog) NextChanges(ctx context.Context, limit int) (batch ChangeBatch, err error) {
	batch.Inodes, err = b.describeAll(ctx, b.store.ReadLatest, func(s *describer) error {
		batch.from = s.cursor
		if s.counts && !countIsWhole(s.cursor) {
			// An older build has moved the cursor, or the volume was repaired, so every file is looked at again.
			batch.to, batch.More = format.AgentCursor{Round: s.cursor.Round + 1}, true
			return nil
		}
		batch.obsolete, err = obsoleteTallies(s.snap, s.cursor.Round, max(limit, 1))
		if err != nil {
			return err
		}
		// The cursor holds back the expiry of deletions, so it cannot be too old.
		page, err := changes.Read(s.snap, changes.Query{After: changes.Cursor{Position: batch.from.Position, Began: ^format.Seq(0)}, Limit: max(limit, 1)})
		if err != nil {
			return err
		}
		batch.to, batch.More = format.AgentCursor{Position: page.Next.Position, Round: batch.from.Round, Counted: true}, page.More
		s.paths = s.config.RulesUsePaths()
		return s.addChanges(page.Changes)
	})
	return batch, err
}

// Advance adds the tasks that a batch calls for, and then moves the cursor over it,
// unless another agent or a new configuration has moved it meanwhile.
func (b *Backlog) Advance(ctx context.Context, batch ChangeBatch, tasks []format.Task) error {
	if err := b.dropTallies(ctx, batch.obsolete); err != nil {
		return err
	}
	kind := node.Adding
	if slices.ContainsFunc(batch.Inodes, func(c InodeInfo) bool { return c.Deleted }) {
		kind = node.Removing // records of deletions may be what fills the region, and they wait for this cursor
	}
	// The tasks come first, and a node's commits keep their order. If the cursor were committed
	// without them, a crash would leave files behind it that nothing would ever archive.
	if err := b.add(ctx, kind, tasks); err != nil || !batch.MovesCursor() {
		return err
	}
	return b.store.Do(ctx, node.Removing, func(o inode.Op) error {
		cursor, err := o.AgentCursor(lock.Write)
		// A new configuration sends the cursor back to the start. To overwrite
		// that would keep the new rules from the files that lie behind this batch.
		if err == nil && cursor == batch.from {
			o.Put(format.ItemAgent.Key(), batch.to.Encode())
		}
		return err
	})
}

// Add stores tasks. Where an inode has one already, the earlier time holds,
// unless the copying of the same contents has been cancelled.
func (b *Backlog) Add(ctx context.Context, tasks []format.Task) error {
	return b.add(ctx, node.Adding, tasks)
}

func (b *Backlog) add(ctx context.Context, kind node.Kind, tasks []format.Task) error {
	for _, t := range tasks {
		err := b.edit(ctx, kind, t.Ino, func(old *format.Task) *format.Task {
			if old == nil {
				return &t
			}
			if old.Cancelled && t.Version == old.Version {
				return old
			}
			if t.Version == 0 || t.Version == old.Version {
				t.Version, t.Since, t.Large = old.Version, old.Since, t.Large || old.Large
			}
			t.Due = slices.MinFunc([]time.Time{t.Due, old.Due}, time.Time.Compare)
			return &t
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Postpone stores a task from Due with its new time and other fields. Like
// Done, it does nothing if the inode has been added again meanwhile.
func (b *Backlog) Postpone(ctx context.Context, t format.Task) error { return b.replace(ctx, t, &t) }

// Done removes a task from Due.
func (b *Backlog) Done(ctx context.Context, t format.Task) error { return b.replace(ctx, t, nil) }

func (b *Backlog) replace(ctx context.Context, t format.Task, next *format.Task) error {
	return b.edit(ctx, node.Removing, t.Ino, func(old *format.Task) *format.Task {
		if old == nil || old.Stamp != t.Stamp {
			return old
		}
		return next
	})
}

// edit replaces an inode's task with what change makes of it. Nil is no task.
func (b *Backlog) edit(ctx context.Context, kind node.Kind, ino format.Ino, change func(old *format.Task) *format.Task) error {
	key := format.TaskKey(ino)
	return b.store.Do(ctx, kind, func(o inode.Op) error {
		if err := o.Lock(key, lock.Write); err != nil {
			return err
		}
		old, err := readTask(o.Tx, ino)
		if err != nil {
			return err
		}
		t := change(old)
		if t == old {
			return nil
		}
		moved := t == nil || old == nil || t.DueKey() != old.DueKey()
		if old != nil && moved {
			o.Delete(old.DueKey())
		}
		if t == nil {
			o.Delete(key)
			return nil
		}
		t.Stamp, t.Cause = rand.Uint64(), inode.ClipMessage(t.Cause)
		o.Put(key, t.Encode())
		if moved {
			o.Put(t.DueKey(), nil)
		}
		return nil
	})
}

func readTask(r inode.Reader, ino format.Ino) (*format.Task, error) {
	value, ok, err := r.Get(format.TaskKey(ino))
	if err != nil || !ok {
		return nil, err
	}
	t, err := format.ParseTask(format.TaskKey(ino), value)
	return &t, err
}

// Due returns the inodes whose tasks' time has come, earliest first.
func (b *Backlog) Due(ctx context.Context, now time.Time, limit int) ([]InodeInfo, error) {
	return b.Pick(ctx, now, limit, func(*format.Task) (take, more bool) { return true, true })
}

// Pick is Due for the tasks that choose takes. It may offer a task twice.
func (b *Backlog) Pick(ctx context.Context, now time.Time, limit int, choose func(*format.Task) (take, more bool)) ([]InodeInfo, error) {
	if err := b.store.Node.Commits.Sync(ctx); err != nil {
		return nil, err
	}
	first, last := format.Task{}, format.Task{Due: now, Ino: ^format.Ino(0)}
	return b.describeAll(ctx, b.store.Node.ReadCommitted, func(s *describer) error {
		return s.snap.Scan(first.DueKey(), last.DueKey(), func(k format.Key, _ []byte) (bool, error) {
			t, err := readTask(s.snap, format.Ino(k.B))
			if err != nil || t == nil {
				return true, err
			}
			take, more := choose(t)
			if take {
				err = s.add(*t)
			}
			return more && len(s.found) < limit, err
		})
	})
}

// TasksAfter returns the inodes of the tasks that come after one, however late they are due.
func (b *Backlog) TasksAfter(ctx context.Context, after format.Task, limit int) ([]InodeInfo, error) {
	if err := b.store.Node.Commits.Sync(ctx); err != nil {
		return nil, err
	}
	return b.describeAll(ctx, b.store.Node.ReadCommitted, func(s *describer) error {
		return s.snap.Scan(after.DueKey().Next(), after.DueKey().EndOfType(), func(k format.Key, _ []byte) (bool, error) {
			t, err := readTask(s.snap, format.Ino(k.B))
			if err == nil && t != nil {
				err = s.add(*t)
			}
			return len(s.found) < limit, err
		})
	})
}

// Describe describes inodes as they are now, whether or not they have tasks.
func (b *Backlog) Describe(ctx context.Context, inos []format.Ino) ([]InodeInfo, error) {
	return b.describeAll(ctx, b.store.ReadLatest, func(s *describer) error {
		s.found = make([]InodeInfo, 0, len(inos))
		for _, ino := range inos {
			if err := s.add(format.Task{Ino: ino}); err != nil {
				return err
			}
		}
		return nil
	})
}

// MarkVisited records where a directory was when all that it holds was given tasks.
// It has not Moved until it is somewhere else.
func (b *Backlog) MarkVisited(ctx context.Context, dir *InodeInfo) error {
	key := format.FolderKey(dir.Task.Ino)
	return b.store.Do(ctx, node.Removing, func(o inode.Op) error {
		if err := o.Lock(key, lock.Write); err != nil {
			return err
		}
		if dir.Deleted {
			o.Delete(key)
		} else {
			o.Put(key, format.EncodeNumber(dir.place))
		}
		return nil
	})
}
