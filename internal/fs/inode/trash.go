package inode

import (
	"syscall"

	"github.com/scout-archive/scout/internal/volume/format"
)

// Contents that have a copy go to the trash in the operation that overwrites or
// deletes them. That is one record, which keeps their parts from being dropped.

// SetIDs is the setuid and setgid bits of a mode.
const SetIDs = syscall.S_ISUID | syscall.S_ISGID

// trashOverwritten comes before a change of contents. The first change after a copy
// leaves the record, with the owner: a later one has no right to these contents.
func (o Op) trashOverwritten(in *Inode) error {
	if in.Nlink == 0 || in.ArchivedVersion != in.DataVersion || in.ArchivedVersion == 0 {
		return nil
	}
	if err := o.removeReleasable(in); err != nil {
		return err
	}
	return o.PutTrash(in.Ino, format.Trashed{Version: in.ArchivedVersion, Size: in.Stored.Size, Mtime: in.Stored.Mtime, UID: in.Stored.UID})
}

// TrashDeleted records a file that has lost its last name.
func (o Op) TrashDeleted(in *Inode, last Place) error {
	if in.ArchivedVersion == 0 {
		return nil
	}
	if err := o.removeReleasable(in); err != nil {
		return err
	}
	t, overwritten, err := ReadTrash(o.Tx, in.Ino, in.ArchivedVersion)
	if err != nil {
		return err
	}
	mode, uid := in.Mode, in.UID
	if overwritten {
		o.DropTrash(in.Ino, t)
		// The file's privileges were given to other contents, and so may its owner have been.
		o.DeleteXattr(in, CapabilityName)
		mode &^= SetIDs
		if t.UID != uid {
			uid = 0
		}
	} else {
		t = format.Trashed{Version: in.ArchivedVersion, Size: in.Size, Mtime: in.Mtime}
	}
	t.Hidden, t.Mode, t.UID, t.GID, t.Parent, t.Name = false, mode, uid, in.GID, last.Dir, last.Name
	return o.PutTrash(in.Ino, t)
}

// PutTrash stores a record with the operation's time.
func (o Op) PutTrash(ino format.Ino, t format.Trashed) (err error) {
	t.At, err = o.Seq()
	if err != nil {
		return err
	}
	o.Put(format.TrashKey(ino, t.Version), t.Encode())
	o.Put(t.IndexKey(ino), nil)
	for _, k := range o.Store.trashedNameKeys(ino, &t) {
		o.Put(k, nil)
	}
	return nil
}

// DropTrash undoes PutTrash. The operation has called Seq.
func (o Op) DropTrash(ino format.Ino, t format.Trashed) {
	o.Delete(format.TrashKey(ino, t.Version))
	o.Delete(t.IndexKey(ino))
	for _, k := range o.Store.trashedNameKeys(ino, &t) {
		o.Delete(k)
	}
}

// ReadTrash returns the trash's record of one version of a file.
func ReadTrash(r Reader, ino format.Ino, version format.DataVersion) (t format.Trashed, found bool, err error) {
	key := format.TrashKey(ino, version)
	value, found, err := r.Get(key)
	if found {
		t, err = format.ParseTrashed(key, value)
	}
	return t, found, err
}

// ScanTrash passes a file's records, from a version on, until fn returns false.
func ScanTrash(r Reader, ino format.Ino, from format.DataVersion, fn func(format.Trashed) bool) error {
	first := format.TrashKey(ino, from)
	return r.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		t, err := format.ParseTrashed(k, value)
		return err == nil && fn(t), err
	})
}

// DeletionOf returns the record that stands in the index of changes for an inode that has lost its last name.
func DeletionOf(in *Inode, last Place) format.Deletion {
	d := format.Deletion{Type: in.Type(), Parent: last.Dir, Name: last.Name}
	if d.Type == format.Directory {
		d.Mode, d.UID, d.GID = in.Mode, in.UID, in.GID
		if in.Flags&format.FlagXattrs != 0 {
			d.Mode &^= syscall.S_IRWXG | syscall.S_IRWXO // without its ACL, these might let more users in
		}
	}
	return d
}
