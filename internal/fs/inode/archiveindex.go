package inode

import (
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// KeepsArchiveIndex reports whether changes must keep the indexes of format.FeatureArchiveIndex up to date.
func (s *Store) KeepsArchiveIndex() bool { return s.Features().Has(format.FeatureArchiveIndex) }

// HasArchiveIndex reports whether those indexes also have all that is older than the feature, so that readers may use them.
func (s *Store) HasArchiveIndex(r Reader) (bool, error) {
	if !s.KeepsArchiveIndex() {
		return false, nil
	}
	progress, err := ReadIndexProgress(r)
	return err == nil && progress == format.IndexComplete(), err
}

// ReadIndexProgress returns how far those indexes have been built.
func ReadIndexProgress(r Reader) (format.IndexProgress, error) {
	value, _, err := r.Get(format.ItemIndexProgress.Key())
	if err != nil {
		return format.IndexProgress{}, err
	}
	return format.ParseIndexProgress(value)
}

// trashedNameKeys returns the keys by which a record of the trash is found from its last name.
func (s *Store) trashedNameKeys(ino format.Ino, t *format.Trashed) []format.Key {
	if !s.KeepsArchiveIndex() {
		return nil
	}
	return s.names.TrashedNameKeys(ino, t)
}

// IndexTrashed writes those keys for a version that is in the trash, whether or not they are there already.
func IndexTrashed(o Op, ino format.Ino, version format.DataVersion) error {
	if err := o.Lock(Key(ino), lock.Write); err != nil {
		return err
	}
	t, found, err := ReadTrash(o.Tx, ino, version)
	if err != nil || !found {
		return err
	}
	if _, err := o.Seq(); err != nil {
		return err
	}
	// Writing the record again makes this node commit before another can have the lock. That
	// one could otherwise drop the record and its keys first, and the keys would come back.
	o.Put(format.TrashKey(ino, version), t.Encode())
	for _, k := range o.Store.trashedNameKeys(ino, &t) {
		o.Delete(k) // an index item may only be put where there is none
		o.Put(k, nil)
	}
	return nil
}

// PutDeletedDir records where a directory was, for the paths of what it held. The operation has called Seq.
func PutDeletedDir(o Op, dir format.Ino, d format.Deletion) {
	o.Put(format.DeletedDirKey(dir), d.Encode())
	if o.Store.KeepsArchiveIndex() {
		o.Put(o.Store.names.DeletedNameKey(dir, d), nil)
	}
}

// IndexDeletedDir is IndexTrashed for the record of a deleted directory. The operation has called Seq.
func IndexDeletedDir(o Op, dir format.Ino, d format.Deletion) {
	k := o.Store.names.DeletedNameKey(dir, d)
	o.Delete(k)
	o.Put(k, nil)
}

// DropDeletedDir undoes PutDeletedDir.
func DropDeletedDir(o Op, dir format.Ino, d format.Deletion) {
	o.Delete(format.DeletedDirKey(dir))
	if o.Store.KeepsArchiveIndex() {
		o.Delete(o.Store.names.DeletedNameKey(dir, d))
	}
}
