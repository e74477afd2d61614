package volume

import (
	"bytes"
	"sync"

	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// scan calls fn, in no particular order, for each record in [lo, hi) of a tree as its
// edits leave it.
func scan(tree *btree.Reader, root btree.Ref, edits map[format.TreeKey][]byte, lo, hi []byte, fn func(format.TreeKey, []byte) error) error {
	err := tree.Scan(root, lo, hi, func(key, val []byte) error {
		k, err := format.ParseTreeKey(key)
		if _, edited := edits[k]; err != nil || edited {
			return err
		}
		return fn(k, val)
	})
	for k, val := range edits {
		if key := k.Bytes(); err == nil && val != nil && bytes.Compare(key, lo) >= 0 && (hi == nil || bytes.Compare(key, hi) < 0) {
			err = fn(k, val)
		}
	}
	return err
}

// MemberStatusOf reads one member's status from a commit. A member with no record is
// Gone.
func MemberStatusOf(tree *btree.Reader, c *format.Commit, id format.MemberID) (format.MemberStatus, error) {
	k := format.TreeKey{Table: format.TableMember, ID: uint64(id)}
	edits, err := c.Edits.Parse()
	val, edited := edits[k]
	if err == nil && !edited {
		val, _, err = tree.Get(c.Root, k.Bytes())
	}
	if err != nil || val == nil {
		return format.Gone, err
	}
	m, err := format.ParseMember(val)
	return m.Status, err
}

// A ManifestReader reads the manifest of a commit, and none of the rest of the tree.
// Successive commits mostly have the same root and differ only in their edits, and
// then it does no I/O. It is safe for concurrent use.
type ManifestReader struct {
	Tree *btree.Reader

	mu     sync.Mutex
	root   btree.Ref
	stored []lsm.Segment // under root
}

// Read returns the manifest of a tree with its edits.
func (r *ManifestReader) Read(root btree.Ref, all format.TreeEdits) (*lsm.Version, error) {
	stored, err := r.storedSegments(root)
	if err != nil {
		return nil, err
	}
	edits, err := all.Parse()
	if err != nil {
		return nil, err
	}
	segments := make([]lsm.Segment, 0, len(stored)+len(edits))
	for _, seg := range stored {
		if _, edited := edits[format.TreeKey{Table: format.TableSegment, ID: uint64(seg.ID)}]; !edited {
			segments = append(segments, seg)
		}
	}
	for k, val := range edits {
		if k.Table != format.TableSegment || val == nil {
			continue
		}
		seg, err := lsm.ParseSegment(val)
		if err != nil {
			return nil, err
		}
		segments = append(segments, seg)
	}
	return lsm.NewVersion(segments), nil
}

// storedSegments returns the segments that the nodes under root list, before any
// edits.
func (r *ManifestReader) storedSegments(root btree.Ref) ([]lsm.Segment, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if root == r.root {
		return r.stored, nil
	}
	var stored []lsm.Segment
	err := r.Tree.Scan(root, []byte{byte(format.TableSegment)}, []byte{byte(format.TableSegment) + 1}, func(_, val []byte) error {
		seg, err := lsm.ParseSegment(val)
		stored = append(stored, seg)
		return err
	})
	if err == nil {
		r.root, r.stored = root, stored
	}
	return stored, err
}
