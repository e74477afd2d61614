package objects

import (
	"fmt"
	"slices"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Every change of a record goes through this file, which keeps the index and the totals in step within the same
// operation. One operation often changes a record several times, as when it drops the parts that a file has in one
// pack. An operation does not see its own writes, so the reads here look among those first.

// Load locks an object's record and returns it, or ErrNoObject.
func Load(o inode.Op, id format.ObjectID, m lock.Mode) (format.Object, error) {
	if err := o.Lock(id.Key(), m); err != nil {
		return format.Object{}, err
	}
	obj, err := readRecord(o, id.Key())
	if err == nil && (obj.ID != id || obj.Repo == "") {
		return format.Object{}, fmt.Errorf("object %s: %w", id, ErrNoObject)
	}
	return obj, err
}

// LoadOwn locks an object that this node is writing.
func LoadOwn(o inode.Op, id format.ObjectID) (format.Object, error) {
	obj, err := Load(o, id, lock.Write)
	if err == nil && obj.Writer != o.Store.Node.ID() {
		err = fmt.Errorf("object %s is not being written by this node", id)
	}
	return obj, err
}

// readRecord returns the zero Object if there is no record.
func readRecord(o inode.Op, k format.Key) (format.Object, error) {
	value, found, err := getLatest(o, k)
	if err != nil || !found {
		return format.Object{}, err
	}
	return format.ParseObject(k, value)
}

// getLatest is Get, with what the operation itself has written.
func getLatest(o inode.Op, k format.Key) (value []byte, found bool, err error) {
	for _, w := range slices.Backward(o.Writes()) {
		if w.Key == k {
			return w.Value, !w.Deleted, nil
		}
	}
	return o.Get(k)
}

// save writes the record of a write-locked object. It may need more locks.
func save(o inode.Op, obj *format.Object) error {
	was, err := readRecord(o, obj.ID.Key())
	if err != nil {
		return err
	}
	o.Put(obj.ID.Key(), obj.Encode())
	if err := addToTotals(o, obj.Repo, obj.IndexedTotals().Minus(was.IndexedTotals())); err != nil {
		return err
	}
	if err := countUnderKey(o, &was, obj); err != nil {
		return err
	}
	return moveInIndex(o, was.IndexKeys(), obj.IndexKeys())
}

// erase deletes the record of a write-locked object that has no placement, and so is in no totals.
func erase(o inode.Op, obj *format.Object) error {
	o.Delete(obj.ID.Key())
	return moveInIndex(o, obj.IndexKeys(), nil)
}

// moveInIndex takes only the index lock, which all writers share. Two nodes never write the same key
// in the wrong order, since the first commits before it gives up the object's lock.
func moveInIndex(o inode.Op, from, to []format.Key) error {
	if slices.Equal(from, to) {
		return nil
	}
	if _, err := o.Seq(); err != nil {
		return err
	}
	for _, k := range from {
		if !slices.Contains(to, k) {
			o.Delete(k)
		}
	}
	for _, k := range to {
		if !slices.Contains(from, k) {
			o.Put(k, nil)
		}
	}
	return nil
}

func addToTotals(o inode.Op, repo string, change format.ObjectTotals) error {
	if change == (format.ObjectTotals{}) {
		return nil
	}
	k := format.TotalsItem(o.Store.Node.ID()).RepoKey(repo)
	if err := o.Lock(k, lock.Write); err != nil {
		return err
	}
	share := format.TotalsShare{Repo: repo}
	value, found, err := getLatest(o, k)
	if found {
		share, err = format.ParseTotalsShare(k, value)
	}
	if err != nil {
		return err
	}
	share.ObjectTotals = share.Plus(change)
	o.Put(k, share.Encode())
	return nil
}

// AddRef gives a write-locked object a reference.
func AddRef(o inode.Op, id format.ObjectID, ref format.Ref) error {
	if o.Store.KeepsArchiveIndex() {
		if err := countRef(o, id, ref); err != nil {
			return err
		}
	}
	o.Put(id.RefKey(ref.Entry, ref.Ino), ref.Encode())
	return nil
}

// countRef comes before the reference is written.
func countRef(o inode.Op, id format.ObjectID, ref format.Ref) error {
	obj, err := Load(o, id, lock.Write)
	if err != nil || !obj.Indexed {
		return err
	}
	others, err := referrers(o, id, ref.Entry)
	if err != nil || len(others) > 0 {
		return err
	}
	obj.Live.Entries++
	obj.Live.Bytes += ref.Bytes
	return save(o, &obj)
}

// DropRef removes a reference, and notes the time in the object's record.
func DropRef(o inode.Op, id format.ObjectID, ref format.Ref) error {
	obj, err := Load(o, id, lock.Write)
	if err != nil {
		return err
	}
	obj.Dropped, err = o.Seq()
	if err != nil {
		return err
	}
	if obj.Indexed {
		inos, err := referrers(o, id, ref.Entry)
		if err != nil {
			return err
		}
		if slices.Equal(inos, []format.Ino{ref.Ino}) {
			obj.Live = format.LiveShare{Entries: obj.Live.Entries - 1, Bytes: obj.Live.Bytes - ref.Bytes}
		}
	}
	o.Delete(id.RefKey(ref.Entry, ref.Ino))
	return save(o, &obj)
}

// referrers returns the inodes that refer to an entry. There are several once a file has been restored from the trash.
func referrers(o inode.Op, id format.ObjectID, entry uint32) (inos []format.Ino, err error) {
	first, last := id.RefKey(entry, 0), id.RefKey(entry, ^format.Ino(0))
	err = o.Scan(first, last, func(k format.Key, _ []byte) (bool, error) {
		inos = append(inos, format.Ino(k.B))
		return true, nil
	})
	for _, w := range o.Writes() {
		if w.Key.Less(first) || last.Less(w.Key) {
			continue
		}
		inos = slices.DeleteFunc(inos, func(ino format.Ino) bool { return ino == format.Ino(w.Key.B) })
		if !w.Deleted {
			inos = append(inos, format.Ino(w.Key.B))
		}
	}
	return inos, err
}

// AddToIndex puts an object from before format.FeatureArchiveIndex into the index and the totals. Until then
// no change of its record touches either, so the object's lock is all that keeps it from being counted twice.
func AddToIndex(o inode.Op, record format.Key) error {
	if err := o.Lock(record, lock.Write); err != nil {
		return err
	}
	obj, err := readRecord(o, record)
	if err != nil || obj.Repo == "" || obj.Indexed {
		return err
	}
	obj.Indexed = true
	var previous format.Ref
	first := obj.ID.RefKey(0, 0)
	err = o.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		ref, err := format.ParseRef(k, value)
		if obj.Live.Entries == 0 || ref.Entry != previous.Entry {
			obj.Live.Entries++
			obj.Live.Bytes += ref.Bytes
		}
		previous = ref
		return true, err
	})
	if err != nil {
		return err
	}
	return save(o, &obj)
}
