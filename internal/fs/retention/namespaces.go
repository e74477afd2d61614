package retention

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// maxWasOpen bounds Keeper.wasOpen. A file that it has lost is retained a little sooner after it is closed.
const maxWasOpen = 1 << 16

// errReconfigured ends a pass whose namespace no longer asks for so long a period. The next one goes by what it does ask for.
var errReconfigured = errors.New("the namespace's retention has changed")

// A stretch is a part of the index of changes that some namespaces have yet to read. Those with the same retain_after share one.
type stretch struct {
	from format.Position
	to   format.Seq
}

// A candidate is a file that has been left alone for long enough, if it still has a sequence number.
type candidate struct {
	ino format.Ino
	seq format.Seq
	ns  format.Namespace
}

// RetainNamespaces retains the files that their namespaces ask for, and that have been left alone for long enough.
func (k *Keeper) RetainNamespaces(ctx context.Context) (failure error) {
	k.pass.Lock()
	defer k.pass.Unlock()
	s, err := k.readState(ctx)
	if err != nil || len(s.marks) == 0 {
		return err
	}
	now, _ := k.read(s.clock.ClockReading)
	cursors, err := k.updateCursors(ctx, s.namespaces, now.Time)
	if err != nil {
		return err
	}
	work := map[stretch][]format.Namespace{}
	for _, ns := range s.namespaces {
		cursor := cursors[ns.ID]
		st := stretch{cursor.Position, s.leftAlone(ns.RetainAfter, now.Time)}
		// Tagging moves nothing in the index, so it must be over first. The wait after a new
		// or longer period is for whoever has applied it to notice a mistake.
		if ns.Tagged && now.Time >= cursor.Since.Add(ns.RetainAfter) && st.from.Less(endOf(st.to)) {
			work[st] = append(work[st], ns)
		}
	}
	for st, namespaces := range work {
		if err := k.retainStretch(ctx, st, namespaces); !errors.Is(err, errReconfigured) {
			failure = cmp.Or(failure, err)
		}
	}
	return failure
}

func endOf(seq format.Seq) format.Position { return format.Position{Seq: seq, Ino: math.MaxUint64} }

// leftAlone returns the sequence number up to which changes are of some age. Such a number is about the time of its
// change, unless a wall clock has once been ahead, and then the marks tell. Nothing can appear behind the last mark.
func (s *state) leftAlone(age time.Duration, now format.VolumeTime) format.Seq {
	byNumber := format.Seq(now.Add(-age)) * format.Seq(time.Millisecond)
	return min(max(byNumber, s.marks.OlderThan(age, now)), s.marks[len(s.marks)-1].Seq)
}

// updateCursors returns a cursor for each of the namespaces, and drops any other. A longer period starts from the beginning.
func (k *Keeper) updateCursors(ctx context.Context, namespaces []format.Namespace, now format.VolumeTime) (cursors map[format.NamespaceID]format.RetainCursor, err error) {
	err = k.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		cursors, err = readCursors(snap)
		return err
	})
	outdated := func(ns format.Namespace) bool { return cursors[ns.ID].Retain != ns.Retain }
	if err != nil || len(cursors) == len(namespaces) && !slices.ContainsFunc(namespaces, outdated) {
		return cursors, err
	}
	err = k.editCursors(ctx, func(stored map[format.NamespaceID]format.RetainCursor) {
		cursors = map[format.NamespaceID]format.RetainCursor{}
		for _, ns := range namespaces {
			cursor := stored[ns.ID]
			if cursor.Retain < ns.Retain {
				cursor = format.RetainCursor{Since: now}
			}
			cursor.Retain = ns.Retain
			cursors[ns.ID] = cursor
		}
		clear(stored)
		maps.Copy(stored, cursors)
	})
	return cursors, err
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

// editCursors commits a change of the cursors, and so also all that the node has done before.
func (k *Keeper) editCursors(ctx context.Context, edit func(map[format.NamespaceID]format.RetainCursor)) error {
	return k.store.Do(ctx, node.Removing, func(o inode.Op) error {
		if err := o.Lock(format.ItemRetainCursors.Key(), lock.Write); err != nil {
			return err
		}
		before, err := readCursors(o.Tx)
		if err != nil {
			return err
		}
		after := maps.Clone(before)
		edit(after)
		for id := range before {
			if _, kept := after[id]; !kept {
				o.Delete(format.RetainCursorKey(id))
			}
		}
		for id, cursor := range after {
			if cursor != before[id] {
				o.Put(format.RetainCursorKey(id), cursor.Encode())
			}
		}
		return o.Checkpoint()
	})
}

func (k *Keeper) retainStretch(ctx context.Context, st stretch, namespaces []format.Namespace) error {
	for st.from != endOf(st.to) {
		var files []candidate
		var next format.Position
		var clock format.VolumeClock
		err := k.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
			clock, err = inode.ReadClock(snap)
			if err == nil {
				files, next, err = findCandidates(snap, st, namespaces)
			}
			return err
		})
		if err != nil {
			return err
		}
		for _, file := range files {
			if err := k.retainIfClosed(ctx, file, clock.ClockReading); err != nil {
				return err
			}
		}
		err = k.editCursors(ctx, func(stored map[format.NamespaceID]format.RetainCursor) {
			for _, ns := range namespaces {
				if cursor := stored[ns.ID]; cursor.Retain == ns.Retain && cursor.Position == st.from {
					cursor.Position = next
					stored[ns.ID] = cursor
				}
			}
		})
		if err != nil {
			return err
		}
		st.from = next
	}
	return nil
}

// findCandidates reads a page of a stretch, and returns where the next begins.
func findCandidates(snap node.Snapshot, st stretch, namespaces []format.Namespace) (files []candidate, next format.Position, err error) {
	var inos []format.Ino
	next = endOf(st.to)
	first, last := format.IndexKey(format.ZoneMeta, st.from.Seq, st.from.Ino), format.IndexKey(format.ZoneMeta, st.to, math.MaxUint64)
	err = snap.Scan(first.Next(), last, func(k format.Key, value []byte) (bool, error) {
		kind, err := format.ParseIndexEntry(value)
		if kind == format.Regular {
			inos = append(inos, format.Ino(k.A))
		}
		if len(inos) == 8*inode.StepItems {
			next = format.Position{Seq: format.Seq(k.ID), Ino: format.Ino(k.A)}
			return false, err
		}
		return true, err
	})
	if err != nil {
		return nil, next, err
	}
	slices.Sort(inos)
	span := func(i int) (lo, hi format.Key) { return inode.Key(inos[i]), inode.Key(inos[i]) }
	err = inode.ScanSpans(snap, len(inos), span, func(i int, _ format.Key, value []byte) error {
		in, err := format.ParseInode(value)
		at := slices.IndexFunc(namespaces, func(ns format.Namespace) bool { return ns.ID == in.Namespace })
		if at >= 0 && (in.Retention.Since == 0 || in.Retention.Since.Add(namespaces[at].Retain) > in.Retention.Until) {
			files = append(files, candidate{inos[i], in.MetaSeq, namespaces[at]})
		}
		return err
	})
	return files, next, err
}

// errOpen ends an operation that must first ask whether a file is open for writing, which it cannot do under the lock.
var errOpen = errors.New("the file is open")

// retainIfClosed retains a file, or else has it come up again after another retain_after.
// Readers do not count, or a file that is much read would never be retained.
func (k *Keeper) retainIfClosed(ctx context.Context, file candidate, stored format.ClockReading) error {
	var watchers *node.Watchers
	asked, postpone := false, k.wasOpen[file.ino]
	delete(k.wasOpen, file.ino)
	try := func(o inode.Op, in *inode.Inode) error {
		if in.MetaSeq != file.seq {
			return nil // it has been changed, and so will come up again
		}
		if !asked && !in.Retention.Frozen() {
			open, err := o.IsOpen(in.Ino)
			if err != nil || open {
				watchers = o.Node.OpenRefs.Watchers(in.Ino)
				return cmp.Or(err, errOpen)
			}
		}
		if postpone && !in.Retention.Frozen() {
			return o.SaveChanged(in, in.Ctime)
		}
		return retainInNamespace(o, in, &file.ns, stored.SeenAt(k.store.Clock.Wall()))
	}
	err := k.store.Freeze(ctx, file.ino, try)
	if errors.Is(err, errOpen) {
		var writing bool
		writing, err = k.store.OpenForWriting(ctx, file.ino, watchers)
		if err != nil {
			return err
		}
		if writing && len(k.wasOpen) < maxWasOpen {
			k.wasOpen[file.ino] = true // when it is next found closed, that may have been only a moment before
		}
		asked, postpone = true, postpone || writing
		err = k.store.Freeze(ctx, file.ino, try)
	}
	switch {
	case errors.Is(err, inode.ErrTooManyFolders):
		k.store.Log.Warn("could not retain a file", slog.Uint64("inode", uint64(file.ino)), slog.String("error", err.Error()))
	case errors.Is(err, syscall.ESTALE), errors.Is(err, errPartial): // the end of the copy will be a change
	default:
		return err
	}
	return nil
}

// retainInNamespace gives a file its namespace's period, from when it first got one.
func retainInNamespace(o inode.Op, in *inode.Inode, ns *format.Namespace, now format.ClockReading) error {
	l, err := o.Limits()
	if err != nil {
		return err
	}
	// A mistake must stop doing harm as soon as the configuration has been put right.
	if current := l.NamespaceByID[ns.ID]; current == nil || current.Retain < ns.Retain {
		return errReconfigured
	}
	if err := checkFinished(o, in); err != nil {
		return err
	}
	next := in.Retention
	if next.Since == 0 {
		next.Since = now.After(ns.Retain).Add(-ns.Retain)
	}
	next.Until = max(next.Until, next.Since.Add(ns.Retain))
	next.Retained = next.Retained || next.Until > now.Time
	return inode.SaveRetention(o, in, next)
}
