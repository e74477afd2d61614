package check

import (
	"github.com/scout-archive/scout/internal/volume/format"
)

// addTrash comes after the file's parts.
func (c *inodeCheck) addTrash(k format.Key, value []byte) error {
	t, ino := &c.current, c.current.ino
	record, err := format.ParseTrashed(k, value)
	if err != nil {
		return err
	}
	t.trashed = true
	if last, whole := t.whole[record.Version]; !record.Hidden && (!whole || last.End != record.Size) {
		c.findings.fault(stageExtents, atInode(ino, "version %d is in the trash, but has no whole copy", record.Version).lost(), "take it out", func() {
			record.Hidden = true
			c.draft.Put(k, record.Encode())
		})
	}
	return nil
}

func (c *crossCheck) visitTrash(k format.Key, value []byte) {
	ino := format.Ino(k.ID)
	t, err := format.ParseTrashed(k, value)
	if index := t.IndexKey(ino); err == nil && c.sums.want(index, digest{}) && !c.draft.Has(index) {
		c.findings.fault(stageIndexes, atInode(ino, "version %d is in the trash, but not in its index", t.Version), "index it", func() { c.draft.Put(index, nil) })
	}
}

func (c *crossCheck) visitTrashIndex(k format.Key) {
	if !c.sums.have(k, digest{}) {
		return
	}
	ino := format.Ino(k.A)
	key := format.TrashKey(ino, format.DataVersion(k.B))
	value, _ := c.draft.Get(key)
	if t, err := format.ParseTrashed(key, value); err != nil || t.IndexKey(ino) != k {
		c.findings.fault(stageIndexes, atInode(ino, "the index of the trash has a stray entry for it"), "drop the entry", func() { c.draft.Drop(k) })
	}
}
