package retention

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// errOpen ends an operation that must first ask whether a file is open for writing, which it cannot do under the lock.
var errOpen = errors.New("the file is open")

// lacks reports whether a file has yet to be given some period by its namespace.
func lacks(r format.Retention, period time.Duration) bool {
	return r.Since == 0 || r.Since.Add(period) > r.Until
}

// A task is a stored task that is due.
type task struct {
	format.RetainTask
	key format.Key
	// again is set if the file must wait for another retain_after.
	again bool
}

// doTasks does a namespace's tasks that are due. One that fails stays for the next pass, and does not hold up the rest.
func (k *Keeper) doTasks(ctx context.Context, ns format.Namespace) (failure error) {
	for from := format.RetainTaskKey(ns.ID, 0); ; {
		due, clock, err := k.readDueTasks(ctx, &ns, from)
		if err != nil || len(due) == 0 {
			return cmp.Or(failure, err)
		}
		var done []task
		for _, t := range due {
			if err := k.doTask(ctx, ns.ID, &t, clock); err != nil {
				failure = cmp.Or(failure, err)
			} else {
				done = append(done, t)
			}
		}
		now, _ := k.read(clock)
		err = k.store.Do(ctx, node.Removing, func(o inode.Op) error { return endTasks(o, ns.ID, done, now.Time) })
		if err != nil || len(due) < inode.StepItems {
			return cmp.Or(failure, err)
		}
		from = due[len(due)-1].key.Next()
	}
}

// readDueTasks returns a page of them, and the stored clock. Tasks are in the order in which they were made.
func (k *Keeper) readDueTasks(ctx context.Context, ns *format.Namespace, from format.Key) (due []task, stored format.ClockReading, err error) {
	err = k.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		clock, err := inode.ReadClock(snap)
		if err != nil {
			return err
		}
		due, stored = nil, clock.ClockReading
		now, _ := k.read(stored)
		return snap.Scan(from, format.RetainTaskKey(ns.ID, math.MaxUint64), func(key format.Key, value []byte) (bool, error) {
			t, err := format.ParseRetainTask(value)
			// With no wait at all, a pass would never get past the files that are open.
			if err != nil || t.Seen.Add(max(ns.RetainAfter, Interval)) > now.Time {
				return false, err
			}
			due = append(due, task{RetainTask: t, key: key})
			return len(due) < inode.StepItems, nil
		})
	})
	return due, stored, err
}

// endTasks follows the operations that did the tasks, so no commit has it without them.
func endTasks(o inode.Op, id format.NamespaceID, done []task, now format.VolumeTime) error {
	cursor, err := lockCursor(o, id)
	if err != nil || len(done) == 0 {
		return err
	}
	for _, t := range done {
		o.Delete(t.key)
		if t.again {
			t.Seen = now
			putTask(o, id, &cursor, t.RetainTask)
		}
	}
	o.Put(format.RetainCursorKey(id), cursor.Encode())
	return o.Checkpoint()
}

// doTask retains a file unless it is, or lately was, open for writing. Readers do not
// count, or a file that is much read would never be retained.
func (k *Keeper) doTask(ctx context.Context, id format.NamespaceID, t *task, stored format.ClockReading) error {
	var watchers *node.Watchers
	var asked, writing bool
	try := func(o inode.Op, in *inode.Inode) error {
		if in.Namespace != id || in.DataVersion != t.Version || !in.Ctime.Equal(t.Ctime) {
			return nil // the change will bring another task
		}
		if !asked {
			if open, err := o.IsOpen(in.Ino); err != nil || open {
				watchers = o.Node.OpenRefs.Watchers(in.Ino)
				return cmp.Or(err, errOpen)
			}
		}
		// A file that was open last time may have been closed only a moment ago.
		t.again = !in.Retention.Frozen() && (writing || t.WasOpen)
		if t.again {
			return nil
		}
		return retainInNamespace(o, in, t.Retain, stored.SeenAt(k.store.Clock.Wall()))
	}
	err := k.store.Freeze(ctx, t.Ino, try)
	if errors.Is(err, errOpen) {
		writing, err = k.store.OpenForWriting(ctx, t.Ino, watchers)
		if err != nil {
			return err
		}
		asked = true
		err = k.store.Freeze(ctx, t.Ino, try)
	}
	t.WasOpen = writing
	switch {
	case errors.Is(err, inode.ErrTooManyFolders):
		k.store.Log.Warn("could not retain a file", slog.Uint64("inode", uint64(t.Ino)), slog.String("error", err.Error()))
	case errors.Is(err, syscall.ESTALE), errors.Is(err, errPartial): // the end of the copy will be a change
	default:
		return err
	}
	return nil
}

// retainInNamespace gives a file a period, which counts from when its namespace first gave it one.
func retainInNamespace(o inode.Op, in *inode.Inode, period time.Duration, now format.ClockReading) error {
	l, err := o.Limits()
	if err != nil {
		return err
	}
	ns := l.NamespaceByID[in.Namespace]
	if ns == nil {
		return nil
	}
	// The task's period may have been a mistake that has been put right. A longer one waits for its own task.
	period = min(period, ns.Retain)
	if period == 0 || !lacks(in.Retention, period) {
		return nil
	}
	if err := checkFinished(o, in); err != nil {
		return err
	}
	next := in.Retention
	if next.Since == 0 {
		next.Since = now.After(period).Add(-period)
	}
	next.Until = max(next.Until, next.Since.Add(period))
	next.Retained = next.Retained || next.Until > now.Time
	return inode.SaveRetention(o, in, next)
}
