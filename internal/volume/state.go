package volume

import (
	"fmt"
	"maps"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A State is all that the leader's tree records, in memory. Each change to one of its
// sets, and each call of its methods, is made to the tree as well. The changes reach
// the device when the caller has called InlineEdits or WriteTree, and has written
// Commit. It is for one goroutine at a time.
type State struct {
	Commit   format.Commit
	Segments map[lsm.SegmentID]lsm.Segment
	Members  map[format.MemberID]*Member

	Region, Free [format.Regions]extent.Set
	TreeSpace    extent.Set

	tree   *btree.Writer
	reader *btree.Reader
	// edits is how the tree differs from its nodes on the device; a nil value is a
	// deletion. changed says that Commit does not yet have all of them.
	edits   map[format.TreeKey][]byte
	changed bool
	err     error // the first change that the tree did not take
}

// A Member is a node's record and the space that it may write.
type Member struct {
	format.Member
	ID      format.MemberID
	Granted [format.Regions]extent.Set
}

// Load reads the state of a commit.
func Load(tree *btree.Reader, c format.Commit) (*State, error) {
	s := &State{
		Commit: c, Segments: map[lsm.SegmentID]lsm.Segment{}, Members: map[format.MemberID]*Member{},
		tree: btree.NewWriter(tree, c.Root), reader: tree, edits: map[format.TreeKey][]byte{},
	}
	if err := s.load(); err != nil {
		return nil, fmt.Errorf("read the leader's tree: %w", err)
	}
	for r := range format.Regions {
		s.mirror(&s.Region[r], format.TreeKey{Table: format.TableRegion, Region: r})
		s.mirror(&s.Free[r], format.TreeKey{Table: format.TableFree, Region: r})
	}
	s.mirror(&s.TreeSpace, format.TreeKey{Table: format.TableTree})
	for _, m := range s.Members {
		s.mirrorGrants(m)
	}
	return s, nil
}

// load reads the records in two passes, because scan keeps no order, and a member's
// record must be loaded before the space that is granted to it.
func (s *State) load() error {
	edits, err := s.Commit.Edits.Parse()
	if err != nil {
		return err
	}
	for _, span := range [][2][]byte{{nil, {byte(format.TableRegion)}}, {{byte(format.TableRegion)}, nil}} {
		if err := scan(s.reader, s.Commit.Root, edits, span[0], span[1], s.loadRecord); err != nil {
			return err
		}
	}
	for k, val := range edits {
		s.edit(k, val)
	}
	s.changed = false
	return s.err
}

func (s *State) loadRecord(k format.TreeKey, val []byte) (err error) {
	switch k.Table {
	case format.TableSegment:
		s.Segments[lsm.SegmentID(k.ID)], err = lsm.ParseSegment(val)
	case format.TableMember:
		m := &Member{ID: format.MemberID(k.ID)}
		m.Member, err = format.ParseMember(val)
		s.Members[m.ID] = m
	default:
		set := s.set(k)
		e, err := format.ParseRun(k, val)
		if err != nil || set == nil || set.Overlaps(e) {
			return fmt.Errorf("tree record %x: %w", k.Bytes(), format.ErrMalformed)
		}
		set.Add(e)
	}
	return err
}

func (s *State) set(k format.TreeKey) *extent.Set {
	switch {
	case k.Table == format.TableRegion:
		return &s.Region[k.Region]
	case k.Table == format.TableFree:
		return &s.Free[k.Region]
	case k.Table == format.TableTree:
		return &s.TreeSpace
	case k.Table == format.TableGranted && s.Members[k.Member] != nil:
		return &s.Members[k.Member].Granted[k.Region]
	}
	return nil
}

// mirror has every later change of a set made to its table in the tree too.
func (s *State) mirror(set *extent.Set, table format.TreeKey) {
	set.OnChange = func(e blockdev.Extent, present bool) {
		table.ID = uint64(e.Start)
		if present {
			s.edit(table, format.EncodeRun(e))
		} else {
			s.edit(table, nil)
		}
	}
}

func (s *State) mirrorGrants(m *Member) {
	for r := range format.Regions {
		s.mirror(&m.Granted[r], format.TreeKey{Table: format.TableGranted, Member: m.ID, Region: r})
	}
}

// edit sets a record of the tree, or deletes it if val is nil.
func (s *State) edit(k format.TreeKey, val []byte) {
	if s.err != nil {
		return
	}
	_, edited := s.edits[k]
	s.edits[k], s.changed = val, true
	if val != nil {
		s.err = s.tree.Put(k.Bytes(), val)
		return
	}
	s.err = s.tree.Delete(k.Bytes())
	if edited {
		// A record that was added and deleted since the nodes were last written needs
		// no edit at all. That is so for most segments of level 0, and keeps the edits
		// small enough for the commit block.
		if _, stored, err := s.reader.Get(s.Commit.Root, k.Bytes()); err == nil && !stored {
			delete(s.edits, k)
		}
	}
}

// PutSegment adds a segment to the manifest, or changes its record.
func (s *State) PutSegment(seg lsm.Segment) {
	s.Segments[seg.ID] = seg
	s.edit(format.TreeKey{Table: format.TableSegment, ID: uint64(seg.ID)}, seg.Append(nil))
}

// DeleteSegment takes a segment out of the manifest.
func (s *State) DeleteSegment(id lsm.SegmentID) {
	delete(s.Segments, id)
	s.edit(format.TreeKey{Table: format.TableSegment, ID: uint64(id)}, nil)
}

// Version returns the manifest for reading and planning.
func (s *State) Version() *lsm.Version {
	return lsm.NewVersion(slices.Collect(maps.Values(s.Segments)))
}

// PutMember adds a member, or stores its changed record.
func (s *State) PutMember(m *Member) {
	if s.Members[m.ID] == nil {
		s.Members[m.ID] = m
		s.mirrorGrants(m)
	}
	s.edit(format.TreeKey{Table: format.TableMember, ID: uint64(m.ID)}, m.Encode())
}

// DeleteMember removes a member that has no space left.
func (s *State) DeleteMember(id format.MemberID) {
	delete(s.Members, id)
	s.edit(format.TreeKey{Table: format.TableMember, ID: uint64(id)}, nil)
}

// Changed reports whether the tree differs from what s.Commit has.
func (s *State) Changed() bool { return s.changed }

// InlineEdits puts the tree's changes in s.Commit itself, so that no node need be
// written. It reports false if they do not fit, and the caller must then call
// WriteTree.
func (s *State) InlineEdits() bool {
	var p []byte
	for k, val := range s.edits {
		if p = (format.TreeEdit{Key: k, Value: val}).Append(p); len(p) > format.MaxTreeEdits {
			return false
		}
	}
	if s.err != nil {
		return false // for WriteTree to report
	}
	s.Commit.Edits, s.changed = format.TreeEdits(p), false
	return true
}

// DirtyNodes returns how many locations WriteTree needs. The tree's writer is not
// exposed, because a change made directly to it would be missing from the edits.
func (s *State) DirtyNodes() int { return s.tree.Dirty() }

// WriteTree writes the changed tree nodes and points s.Commit at the new root.
// It returns the locations of the nodes that they replace.
func (s *State) WriteTree(locations []btree.Location) (replaced []btree.Location, err error) {
	if s.err != nil {
		return nil, s.err
	}
	s.Commit.Root, replaced, err = s.tree.Flush(s.Commit.Number, locations)
	s.Commit.Edits, s.edits, s.changed = "", map[format.TreeKey][]byte{}, false
	return replaced, err
}
