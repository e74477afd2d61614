package volume

import (
	"bytes"
	"fmt"

	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxEdits is more edits than a commit block can hold.
const maxEdits = format.MaxTreeEdits / 4

// records is the leader's tree with the changes that its nodes on the device lack.
//
// While those changes may yet fit in a commit block they are kept as edits. Only the tables
// that are read on demand are then changed in the writer as well, so a small commit costs
// no more than a few entries of a map.
type records struct {
	reader *btree.Reader
	root   btree.Ref // of the nodes on the device
	writer *btree.Writer

	// edits has a nil value for a deletion. It is nil itself once the nodes must be
	// written, and the writer then has every change.
	edits map[format.TreeKey][]byte
	// changed says that the last commit does not have all the changes.
	changed bool
	count   uint64 // of all changes
	// err is the first failure. Answers since then may be wrong, so nothing more is committed.
	err error
}

func newRecords(reader *btree.Reader, root btree.Ref) *records {
	return &records{reader: reader, root: root, writer: btree.NewWriter(reader, root), edits: map[format.TreeKey][]byte{}}
}

// failed keeps the first error, and reports whether there has been one.
func (r *records) failed(err error) bool {
	if r.err == nil && err != nil {
		r.err = fmt.Errorf("the leader's tree: %w", err)
	}
	return r.err != nil
}

func malformed(key []byte) error { return fmt.Errorf("tree record %x: %w", key, format.ErrMalformed) }

func readOnDemand(t format.Table) bool { return t == format.TableFree || t == format.TableLongFree }

// edit sets a record, or deletes it if val is nil.
func (r *records) edit(k format.TreeKey, val []byte) {
	r.count++
	r.changed = true
	if r.edits == nil || readOnDemand(k.Table) {
		r.write(k.Bytes(), val)
	}
	if r.edits == nil {
		return
	}
	_, edited := r.edits[k]
	r.edits[k] = val
	if edited && val == nil {
		// A record that was added and deleted since the nodes were last written needs
		// no edit at all. That is so for most segments of level 0, and keeps the edits
		// small enough for the commit block.
		_, stored, err := r.reader.Get(r.root, k.Bytes())
		if !r.failed(err) && !stored {
			delete(r.edits, k)
		}
	}
	if len(r.edits) > maxEdits {
		r.requireNodes()
	}
}

// write changes the writer. Unless the change is also an edit, requireNodes must have been called.
func (r *records) write(key, val []byte) {
	r.count++
	if val == nil {
		r.failed(r.writer.Delete(key))
	} else {
		r.failed(r.writer.Put(key, val))
	}
}

// requireNodes makes the next commit one that writes the nodes.
func (r *records) requireNodes() {
	for k, val := range r.edits {
		r.write(k.Bytes(), val)
	}
	r.edits, r.changed = nil, true
}

// inline returns the edits, if a commit block can hold them.
func (r *records) inline() (format.TreeEdits, bool) {
	if r.edits == nil || r.err != nil {
		return "", false
	}
	p := make([]byte, 0, format.MaxTreeEdits)
	for k, val := range r.edits {
		p = format.TreeEdit{Key: k, Value: val}.Append(p)
		if len(p) > format.MaxTreeEdits {
			return "", false
		}
	}
	r.changed = false
	return format.TreeEdits(p), true
}

// flush writes the changed nodes; see btree.Writer.Flush.
func (r *records) flush(version uint64, locations []btree.Location) (replaced []btree.Location, err error) {
	if r.err != nil {
		return nil, r.err
	}
	root, replaced, err := r.writer.Flush(version, locations)
	if r.failed(err) {
		return nil, r.err
	}
	r.root, r.edits, r.changed = root, map[format.TreeKey][]byte{}, false
	return replaced, nil
}

// ascend passes fn the writer's records from a key on, for as long as they share its
// first bytes and fn returns true.
func (r *records) ascend(from []byte, shared int, fn func(key, val []byte) bool) {
	if r.err == nil {
		r.failed(r.writer.Ascend(from, func(key, val []byte) bool { return bytes.HasPrefix(key, from[:shared]) && fn(key, val) }))
	}
}

// scan calls fn, in no particular order, for each record of some tables, as edits leave them.
func scan(tree *btree.Reader, root btree.Ref, edits map[format.TreeKey][]byte, first, last format.Table, fn func(format.TreeKey, []byte) error) error {
	err := tree.Scan(root, []byte{byte(first)}, []byte{byte(last) + 1}, func(key, val []byte) error {
		k, err := format.ParseTreeKey(key)
		if _, edited := edits[k]; err != nil || edited {
			return err
		}
		return fn(k, val)
	})
	for k, val := range edits {
		if err == nil && val != nil && k.Table >= first && k.Table <= last {
			err = fn(k, val)
		}
	}
	return err
}
