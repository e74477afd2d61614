package backup

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// The history travels as items in records of format.NoIno. An image begins with all of it, since the index of
// changes may have forgotten a deleted file that a snapshot still has. After that, each inode that the
// chain meets brings the items that it has gained since the chain's last horizon. Past names follow from the states, and are left out.

// carrierBytes is about the most that one record of items holds.
const carrierBytes = 1 << 20

// carriers gathers items into records.
type carriers struct {
	records []format.BackupRecord
	// bytes is the size of all the items, and lastBytes that of those in the last record.
	bytes, lastBytes int
}

func (c *carriers) add(k format.Key, value []byte) {
	if len(c.records) == 0 || c.lastBytes >= carrierBytes {
		c.records, c.lastBytes = append(c.records, format.BackupRecord{Ino: format.NoIno}), 0
	}
	last := &c.records[len(c.records)-1]
	last.Items = append(last.Items, format.Item{Key: k, Value: bytes.Clone(value)})
	c.bytes += itemBytes + len(value)
	c.lastBytes += itemBytes + len(value)
}

// addAll adds the items under one id of the volume.
func (c *carriers) addAll(snap node.Snapshot, item format.VolumeItem) error {
	return snap.Scan(item.Key(), item.Key().EndOfID(), func(k format.Key, value []byte) (bool, error) {
		c.add(k, value)
		return true, nil
	})
}

// pastPage returns a page of the history with which an image begins.
func (c *Table) pastPage(ctx context.Context, after Progress, limit int) (out RecordPage, err error) {
	err = c.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
		from := cmp.Or(after.NextPast, format.Key{Zone: format.ZoneHistory})
		out = RecordPage{Next: Progress{Cursor: changes.Cursor{Began: cmp.Or(after.Began, snap.LastSeq)}}}
		var page carriers
		count := 0
		err := snap.Scan(from, from.EndOfZone(), func(k format.Key, value []byte) (bool, error) {
			if count == limit || page.bytes >= pageBytes {
				out.Next.NextPast = k
				return false, nil
			}
			if k.Type != format.TypePastName {
				page.add(k, value)
				count++
			}
			return true, nil
		})
		out.Records = page.records
		return err
	})
	return out, err
}

// pastOf returns the items that some inodes have gained after a moment. With them go the history's
// reach, which may have moved before they were read, and with the root all the snapshots.
func pastOf(snap node.Snapshot, records []format.BackupRecord, after format.Seq) ([]format.BackupRecord, error) {
	inos := make([]format.Ino, len(records))
	for i := range records {
		inos[i] = records[i].Ino
	}
	slices.Sort(inos)
	inos = slices.Compact(inos)
	var page carriers
	err := inode.ScanSpans(snap, len(inos), func(i int) (lo, hi format.Key) {
		return format.PastStateKey(inos[i], after+1), format.Key{Zone: format.ZoneHistory, ID: uint64(inos[i]), Type: format.TypePastXattr}.EndOfType()
	}, func(i int, k format.Key, value []byte) error {
		if page.bytes > pageBytes && len(records) > 1 {
			return pageFull(i)
		}
		if k.Until() > after {
			page.add(k, value)
		}
		return nil
	})
	if err == nil {
		err = page.addAll(snap, format.ItemHistory)
	}
	if err == nil && inos[0] == format.RootIno {
		err = page.addAll(snap, format.ItemSnapshots)
	}
	return page.records, err
}

// A PastXattr is one with the moment until which it stood.
type PastXattr struct {
	format.PastXattr
	Until format.Seq
}

// ImportReach comes before the rest of a history is imported, whose last change was at a horizon.
func (c *Table) ImportReach(ctx context.Context, reach format.HistoryReach, snapshots []format.Snapshot, horizon format.Seq) error {
	c.store.Node.RaiseSeq(horizon)
	put := func(k format.Key, value []byte) error {
		return c.store.Do(ctx, node.Adding, func(o inode.Op) error {
			if err := o.Lock(k, lock.Write); err != nil {
				return err
			}
			o.Put(k, value)
			_, err := o.Seq()
			return err
		})
	}
	for i := range snapshots {
		if err := put(format.SnapshotKey(snapshots[i].Name), snapshots[i].Encode()); err != nil {
			return err
		}
	}
	return put(format.ItemHistory.Key(), reach.Encode())
}

// ImportPast stores the history of one inode.
func (c *Table) ImportPast(ctx context.Context, ino format.Ino, states []format.PastState, xattrs []PastXattr) error {
	for len(states)+len(xattrs) > 0 {
		someStates, someXattrs := states[:min(len(states), inode.StepItems)], xattrs[:min(len(xattrs), copies.StepParts)]
		states, xattrs = states[len(someStates):], xattrs[len(someXattrs):]
		err := c.store.Do(ctx, node.Adding, func(o inode.Op) error {
			if _, err := o.Seq(); err != nil {
				return err
			}
			for i := range someStates {
				inode.PutPast(o, &someStates[i])
			}
			for _, x := range someXattrs {
				o.Put(c.store.NameHash().PastXattrKey(ino, x.Name, x.Until), x.Encode())
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// ImportEnd tells the history that a file of the backup was as its record says until now. With a name,
// it has lost that too, and the directory has been imported.
func (c *Table) ImportEnd(ctx context.Context, r *format.BackupRecord, name *format.Link) error {
	return c.store.Do(ctx, node.Adding, func(o inode.Op) (err error) {
		s := format.PastState{Ino: r.Ino, Inode: r.Past(), Truncation: r.Truncation}
		if name != nil {
			s.Lost, err = loseName(o, *name)
			if err != nil {
				return err
			}
		}
		s.Until, err = o.Seq()
		if err != nil {
			return err
		}
		s.XattrsDropped = !inode.PutLastXattrs(o, r.Ino, r.Xattrs, s.Until)
		inode.PutPast(o, &s)
		return nil
	})
}

// loseName moves a directory in the index, as any change of its names does, but leaves its times.
func loseName(o inode.Op, name format.Link) (lost format.LostName, err error) {
	dir, err := o.Load(name.Dir, lock.Write)
	if err != nil {
		return lost, err
	}
	lost = format.LostName{Link: name, Removed: format.NameChange{DirSeq: dir.MetaSeq, DirMtime: dir.Mtime}, How: format.Replaced}
	err = o.SaveChanged(dir, dir.Ctime)
	lost.Removed.Seq = dir.MetaSeq
	return lost, err
}
