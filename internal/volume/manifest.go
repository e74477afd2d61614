package volume

import (
	"bytes"
	"slices"
	"sync"

	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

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
// Successive commits mostly have the same root and differ only in a few edits, and
// then it does no I/O, and decodes only the new records. It is safe for concurrent use.
type ManifestReader struct {
	Tree *btree.Reader

	mu     sync.Mutex
	stored storedManifest
	edited []editedSegment // by the last commit that was read
}

// A storedManifest is the manifest in the nodes under a root, before any edits.
type storedManifest struct {
	root     btree.Ref
	segments []*lsm.Segment // of TableSegment
	levels   [lsm.Levels]lsm.Totals
	index    levelIndex
}

// An editedSegment is an edit of TableSegment. A deletion has no record and no segment.
type editedSegment struct {
	id      lsm.SegmentID
	record  []byte
	segment *lsm.Segment
}

// Read returns the manifest of a tree with its edits. The Version reads the levels from
// 1 down as it needs them, and fails with blockdev.ErrMismatch if their nodes have been
// reused by then.
func (r *ManifestReader) Read(root btree.Ref, edits format.TreeEdits) (*lsm.Version, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.readNodes(root); err != nil {
		return nil, err
	}
	if err := r.readEdits(edits); err != nil {
		return nil, err
	}
	segments := make([]*lsm.Segment, 0, len(r.stored.segments)+len(r.edited))
	for _, e := range r.edited {
		if e.segment != nil {
			segments = append(segments, e.segment)
		}
	}
	for _, seg := range r.stored.segments {
		if r.editOf(seg.ID) == nil {
			segments = append(segments, seg)
		}
	}
	return lsm.NewIndexedVersion(segments, r.stored.index, r.stored.levels), nil
}

func (r *ManifestReader) readNodes(root btree.Ref) error {
	if root == r.stored.root {
		return nil
	}
	m := storedManifest{root: root}
	m.index = func(from []byte, fn func(key, val []byte) bool) error { return r.Tree.Ascend(root, from, fn) }
	err := scan(r.Tree, root, nil, format.TableTotals, format.TableSegment, func(k format.TreeKey, val []byte) error {
		switch {
		case k.Table == format.TableSegment:
			seg, err := lsm.ParseSegment(val)
			m.segments = append(m.segments, &seg)
			return err
		case k == format.FreeTotalsKey(k.Region):
			return nil
		}
		return parseLevelTotals(&m.levels, k, val)
	})
	if err == nil {
		r.stored = m
	}
	return err
}

func (r *ManifestReader) readEdits(edits format.TreeEdits) error {
	edited := make([]editedSegment, 0, len(r.edited)+1)
	err := edits.Each(func(e format.TreeEdit) {
		if e.Key.Table == format.TableSegment {
			edited = append(edited, editedSegment{id: lsm.SegmentID(e.Key.ID), record: e.Value})
		}
	})
	if err != nil {
		return err
	}
	for i, e := range edited {
		if known := r.editOf(e.id); known != nil && bytes.Equal(known.record, e.record) {
			edited[i].segment = known.segment
		} else if e.record != nil {
			seg, err := lsm.ParseSegment(e.record)
			if err != nil {
				return err
			}
			edited[i].segment = &seg
		}
	}
	r.edited = edited
	return nil
}

func (r *ManifestReader) editOf(id lsm.SegmentID) *editedSegment {
	if i := slices.IndexFunc(r.edited, func(e editedSegment) bool { return e.id == id }); i >= 0 {
		return &r.edited[i]
	}
	return nil
}
