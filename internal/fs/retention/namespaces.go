package retention

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A namespace's files are retained in two steps. Following the index of changes leaves a task for each file that
// lacks the retention. After retain_after, the task retains the file if no user has changed it since; see tasks.go.
//
// The age of a file's place in the index could not stand in for that. Pinning or verifying a file moves it there
// too, and if that were done more often than retain_after, the file would never be retained.

// RetainNamespaces retains the files that their namespaces ask for, and that have been left alone for long enough.
func (k *Keeper) RetainNamespaces(ctx context.Context) (failure error) {
	k.pass.Lock()
	defer k.pass.Unlock()
	s, err := k.readState(ctx)
	if err != nil || len(s.marks) == 0 {
		return err
	}
	// The tasks that are due go first, and those of each namespace whatever becomes of the others.
	for _, ns := range s.namespaces {
		failure = cmp.Or(failure, k.doTasks(ctx, ns))
	}
	return cmp.Or(failure, k.followAll(ctx, &s), k.dropRemoved(ctx, &s))
}

// followAll reads the index of changes up to the last mark, behind which nothing can appear.
// Namespaces that have come equally far, as they soon all have, share the reading.
func (k *Keeper) followAll(ctx context.Context, s *state) (failure error) {
	end := format.Position{Seq: s.marks[len(s.marks)-1].Seq, Ino: math.MaxUint64}
	groups := map[format.Position][]format.Namespace{}
	for _, ns := range s.namespaces {
		cursor := s.cursors[ns.ID]
		// Tagging moves nothing in the index, so it must be over first.
		if from := resumeAt(cursor, &ns); ns.Tagged && (from.Less(end) || cursor.Retain != ns.Retain) {
			groups[from] = append(groups[from], ns)
		}
	}
	for from, namespaces := range groups {
		failure = cmp.Or(failure, k.follow(ctx, from, end, namespaces))
	}
	return failure
}

// resumeAt returns where a namespace goes on in the index. A longer period must reach every file again.
func resumeAt(cursor format.RetainCursor, ns *format.Namespace) format.Position {
	if cursor.Retain < ns.Retain {
		return format.Position{}
	}
	return cursor.Position
}

func (k *Keeper) follow(ctx context.Context, from, end format.Position, namespaces []format.Namespace) error {
	for {
		var page changedFiles
		var clock format.VolumeClock
		err := k.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
			clock, err = inode.ReadClock(snap)
			if err == nil {
				page, err = readChangedFiles(snap, from, end)
			}
			return err
		})
		if err != nil {
			return err
		}
		now, _ := k.read(clock.ClockReading)
		err = k.store.Do(ctx, node.Adding, func(o inode.Op) error {
			for i := range namespaces {
				if err := page.addTasks(o, &namespaces[i], now.Time); err != nil {
					return err
				}
			}
			return o.Checkpoint()
		})
		if err != nil || page.next == end {
			return err
		}
		from = page.next
	}
}

// changedFiles is the regular files in one page of the index of changes.
type changedFiles struct {
	from, next format.Position
	files      []inode.Inode
}

func readChangedFiles(snap node.Snapshot, from, end format.Position) (changedFiles, error) {
	var inos []format.Ino
	page := changedFiles{from: from, next: end}
	first, last := format.IndexKey(format.ZoneMeta, from.Seq, from.Ino), format.IndexKey(format.ZoneMeta, end.Seq, end.Ino)
	err := snap.Scan(first.Next(), last, func(k format.Key, value []byte) (bool, error) {
		kind, err := format.ParseIndexEntry(value)
		if kind == format.Regular {
			inos = append(inos, format.Ino(k.A))
		}
		if len(inos) == 4*inode.StepItems {
			page.next = format.Position{Seq: format.Seq(k.ID), Ino: format.Ino(k.A)}
			return false, err
		}
		return true, err
	})
	if err != nil {
		return page, err
	}
	slices.Sort(inos)
	span := func(i int) (lo, hi format.Key) { return inode.Key(inos[i]), inode.Key(inos[i]) }
	err = inode.ScanSpans(snap, len(inos), span, func(i int, _ format.Key, value []byte) error {
		in, err := format.ParseInode(value)
		page.files = append(page.files, inode.Inode{Ino: inos[i], Inode: in})
		return err
	})
	return page, err
}

// addTasks stores the tasks of one namespace and moves its cursor, unless another node has.
func (p *changedFiles) addTasks(o inode.Op, ns *format.Namespace, now format.VolumeTime) error {
	cursor, err := lockCursor(o, ns.ID)
	if err != nil || resumeAt(cursor, ns) != p.from {
		return err
	}
	for i := range p.files {
		if in := &p.files[i]; in.Namespace == ns.ID && lacks(in.Retention, ns.Retain) {
			putTask(o, ns.ID, &cursor, format.RetainTask{Ino: in.Ino, Version: in.DataVersion, Ctime: in.Ctime, Retain: ns.Retain, Seen: now})
		}
	}
	cursor.Retain, cursor.Position = ns.Retain, p.next
	o.Put(format.RetainCursorKey(ns.ID), cursor.Encode())
	return nil
}

func readCursors(r inode.Reader) (map[format.NamespaceID]format.RetainCursor, error) {
	cursors := map[format.NamespaceID]format.RetainCursor{}
	first := format.RetainCursorKey(0)
	err := r.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (_ bool, err error) {
		cursors[format.NamespaceID(k.A)], err = format.ParseRetainCursor(value)
		return true, err
	})
	return cursors, err
}

// lockCursor takes the lock of all the cursors and tasks, and returns one namespace's cursor.
func lockCursor(o inode.Op, id format.NamespaceID) (format.RetainCursor, error) {
	key := format.RetainCursorKey(id)
	if err := o.Lock(key, lock.Write); err != nil {
		return format.RetainCursor{}, err
	}
	value, _, err := o.Get(key)
	if err != nil {
		return format.RetainCursor{}, err
	}
	return format.ParseRetainCursor(value)
}

// putTask adds a task after all others. The caller stores the cursor.
func putTask(o inode.Op, id format.NamespaceID, cursor *format.RetainCursor, t format.RetainTask) {
	cursor.Tasks++
	o.Put(format.RetainTaskKey(id, cursor.Tasks), t.Encode())
}

// dropRemoved forgets the namespaces that no longer retain their files.
func (k *Keeper) dropRemoved(ctx context.Context, s *state) error {
	for id := range s.cursors {
		if slices.ContainsFunc(s.namespaces, func(ns format.Namespace) bool { return ns.ID == id }) {
			continue
		}
		if err := k.store.Do(ctx, node.Removing, func(o inode.Op) error { return dropCursor(o, id) }); err != nil {
			return err
		}
	}
	return nil
}

// dropCursor drops a namespace's tasks in steps. Its cursor goes last, but back to the start
// with the first step, in case the namespace comes to retain its files again meanwhile.
func dropCursor(o inode.Op, id format.NamespaceID) error {
	cursor, err := lockCursor(o, id)
	if err != nil {
		return err
	}
	keys, err := inode.FirstKeys(o.Tx, format.RetainTaskKey(id, 0), format.RetainTaskKey(id, math.MaxUint64), inode.StepItems)
	if err != nil {
		return err
	}
	for _, key := range keys {
		o.Delete(key)
	}
	if len(keys) == inode.StepItems {
		cursor = format.RetainCursor{Tasks: cursor.Tasks}
		o.Put(format.RetainCursorKey(id), cursor.Encode())
		return inode.ErrAgain
	}
	o.Delete(format.RetainCursorKey(id))
	return o.Checkpoint()
}
