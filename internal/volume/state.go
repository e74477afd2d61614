package volume

import (
	"fmt"
	"maps"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/extent"
	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/lsm"
)

// A State is all that the leader's tree records, in memory. Each change to one
// of its sets, and each call of its methods, is made to the tree as well.
type State struct {
	Commit   format.Commit
	Segments map[lsm.SegmentID]lsm.Segment
	Members  map[format.MemberID]*Member

	Region, Free [format.Regions]extent.Set
	TreeSpace    extent.Set

	tree *btree.Writer
	err  error // the first change that the tree did not take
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
		tree: btree.NewWriter(tree, c.Root),
	}
	if err := tree.Scan(c.Root, nil, nil, s.loadRecord); err != nil {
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

func (s *State) loadRecord(key, val []byte) error {
	k, err := format.ParseTreeKey(key)
	if err != nil {
		return err
	}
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
			return fmt.Errorf("tree record %x: %w", key, format.ErrMalformed)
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

func (s *State) mirror(set *extent.Set, table format.TreeKey) {
	set.OnChange = func(e blockdev.Extent, present bool) {
		table.ID = uint64(e.Start)
		if present {
			s.put(table, format.EncodeRun(e))
		} else {
			s.delete(table)
		}
	}
}

func (s *State) mirrorGrants(m *Member) {
	for r := range format.Regions {
		s.mirror(&m.Granted[r], format.TreeKey{Table: format.TableGranted, Member: m.ID, Region: r})
	}
}

func (s *State) put(k format.TreeKey, val []byte) {
	if s.err == nil {
		s.err = s.tree.Put(k.Bytes(), val)
	}
}

func (s *State) delete(k format.TreeKey) {
	if s.err == nil {
		s.err = s.tree.Delete(k.Bytes())
	}
}

// PutSegment adds a segment to the manifest, or changes its record.
func (s *State) PutSegment(seg lsm.Segment) {
	s.Segments[seg.ID] = seg
	s.put(format.TreeKey{Table: format.TableSegment, ID: uint64(seg.ID)}, seg.Append(nil))
}

// DeleteSegment takes a segment out of the manifest.
func (s *State) DeleteSegment(id lsm.SegmentID) {
	delete(s.Segments, id)
	s.delete(format.TreeKey{Table: format.TableSegment, ID: uint64(id)})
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
	s.put(format.TreeKey{Table: format.TableMember, ID: uint64(m.ID)}, m.Encode())
}

// DeleteMember removes a member that has no space left.
func (s *State) DeleteMember(id format.MemberID) {
	delete(s.Members, id)
	s.delete(format.TreeKey{Table: format.TableMember, ID: uint64(id)})
}

// DirtyNodes returns how many places WriteTree needs.
func (s *State) DirtyNodes() int { return s.tree.Dirty() }

// WriteTree writes the changed tree nodes and points s.Commit at the new root.
// It returns the places of the nodes that they replace.
func (s *State) WriteTree(places []btree.Place) (replaced []btree.Place, err error) {
	if s.err != nil {
		return nil, s.err
	}
	s.Commit.Root, replaced, err = s.tree.Flush(s.Commit.Number, places)
	return replaced, err
}

// StandingOf reads one member's standing from a tree. One with no record has Gone.
func StandingOf(tree *btree.Reader, root btree.Ref, id format.MemberID) (format.Standing, error) {
	val, ok, err := tree.Get(root, format.TreeKey{Table: format.TableMember, ID: uint64(id)}.Bytes())
	if err != nil || !ok {
		return format.Gone, err
	}
	m, err := format.ParseMember(val)
	return m.Standing, err
}

// LoadVersion reads only the manifest of a tree.
func LoadVersion(tree *btree.Reader, root btree.Ref) (*lsm.Version, error) {
	var segments []lsm.Segment
	lo, hi := []byte{byte(format.TableSegment)}, []byte{byte(format.TableSegment) + 1}
	err := tree.Scan(root, lo, hi, func(_, val []byte) error {
		seg, err := lsm.ParseSegment(val)
		segments = append(segments, seg)
		return err
	})
	if err != nil {
		return nil, err
	}
	return lsm.NewVersion(segments), nil
}
