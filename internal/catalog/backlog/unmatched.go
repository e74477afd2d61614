package backlog

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// The backlog counts the files that match no rule, so that status need not look
// for them. Each has an item with its size, and one more item has their total.
//
// A file's item is changed only by whoever does its task, and only while the task
// still has the stamp that was read with the file. So of two descriptions of one
// file, the older never overwrites the newer. The agent gives a task to each file
// that it finds Miscounted, and to all below a directory that has moved.

// A tallyEntry is what a file adds to the total. It is zero for a file that is not counted.
type tallyEntry format.UnmatchedTotal

// replaceIn returns a total with next in the place of e.
func (e tallyEntry) replaceIn(t format.UnmatchedTotal, next tallyEntry) format.UnmatchedTotal {
	return format.UnmatchedTotal{
		Files: t.Files - min(e.Files, t.Files) + next.Files,
		Bytes: t.Bytes - min(e.Bytes, t.Bytes) + next.Bytes,
	}
}

// A fileTally compares how a file is counted with how it should be.
type fileTally struct {
	round           uint64
	stored, correct tallyEntry
}

// Miscounted reports whether the count of the files that match no rule is wrong about this one.
func (c *InodeInfo) Miscounted() bool { return c.Err == nil && c.tally.stored != c.tally.correct }

func readTallyEntry(r inode.Reader, round uint64, ino format.Ino) (tallyEntry, error) {
	value, found, err := r.Get(format.UnmatchedKey(round, ino))
	if err != nil || !found {
		return tallyEntry{}, err
	}
	size, err := format.ParseNumber(value)
	return tallyEntry{Files: 1, Bytes: size}, err
}

func readUnmatchedTotal(r inode.Reader, round uint64) (format.UnmatchedTotal, error) {
	value, _, err := r.Get(format.UnmatchedTotalKey(round))
	if err != nil {
		return format.UnmatchedTotal{}, err
	}
	return format.ParseUnmatchedTotal(value)
}

// describeTally completes an InodeInfo whose rule is known.
func (s *describer) describeTally(c *InodeInfo) (err error) {
	if !s.counts {
		return nil
	}
	c.tally.round = s.cursor.Round
	if c.unmatched {
		c.tally.correct = tallyEntry{Files: 1, Bytes: c.Attr.Size}
	}
	c.tally.stored, err = readTallyEntry(s.snap, s.cursor.Round, c.Task.Ino)
	return err
}

// Recount corrects the count for a file that was described with its task. It must
// come before that task is ended or put off. Like Done, it does nothing if the
// inode has been added again meanwhile.
func (b *Backlog) Recount(ctx context.Context, c *InodeInfo) error {
	if !c.Miscounted() {
		return nil
	}
	ino, round := c.Task.Ino, c.tally.round
	key, totalKey := format.UnmatchedKey(round, ino), format.UnmatchedTotalKey(round)
	// The item takes less room than the task that is about to go.
	return b.store.Do(ctx, node.Removing, func(o inode.Op) error {
		if err := o.Lock(format.TaskKey(ino), lock.Write); err != nil {
			return err
		}
		task, err := readTask(o.Tx, ino)
		if err != nil || task == nil || task.Stamp != c.Task.Stamp {
			return err
		}
		if err := o.Lock(key, lock.Write); err != nil {
			return err
		}
		stored, err := readTallyEntry(o.Tx, round, ino)
		if err != nil {
			return err
		}
		total, err := readUnmatchedTotal(o.Tx, round)
		if err != nil {
			return err
		}
		o.Put(totalKey, stored.replaceIn(total, c.tally.correct).Encode())
		if c.tally.correct.Files == 0 {
			o.Delete(key)
		} else {
			o.Put(key, format.EncodeNumber(c.tally.correct.Bytes))
		}
		return nil
	})
}

// countIsWhole reports whether the count covers all that lies behind a cursor.
func countIsWhole(c format.AgentCursor) bool { return c.Counted || c.Position == format.Position{} }

// obsoleteTallies returns some of the items of earlier rounds. A round's total comes
// after the last of its files, so that it shows whether there is anything to look for.
func obsoleteTallies(snap node.Snapshot, round uint64, limit int) ([]format.Key, error) {
	if round == 0 {
		return nil, nil
	}
	totals, err := inode.FirstKeys(snap, format.UnmatchedTotalKey(0), format.UnmatchedTotalKey(round-1), 1)
	if err != nil || len(totals) == 0 {
		return nil, err
	}
	old := totals[0].A
	files, err := inode.FirstKeys(snap, format.UnmatchedKey(old, 0), format.UnmatchedKey(old, ^format.Ino(0)), limit)
	if err != nil || len(files) > 0 {
		return files, err
	}
	return totals, nil
}

func (b *Backlog) dropTallies(ctx context.Context, keys []format.Key) error {
	for some := range slices.Chunk(keys, inode.StepItems) {
		err := b.store.Do(ctx, node.Removing, func(o inode.Op) error {
			if err := o.Lock(some[0], lock.Write); err != nil {
				return err
			}
			for _, key := range some {
				o.Delete(key)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
