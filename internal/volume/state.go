package volume

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A State is the leader's tree, open for changes. The free space and the levels from 1 down
// are read as they are needed, and the rest, which does not grow with the volume, is in memory.
//
// Each change to one of its sets, and each call of its methods, is made to the tree as well.
// The changes reach the device when the caller has called InlineEdits or WriteTree, and has
// written Commit. Once a read has failed, answers may be wrong and both of those refuse; see
// Err. It is for one goroutine at a time.
type State struct {
	Commit  format.Commit
	Members map[format.MemberID]*Member

	Region, Free [format.Regions]extent.Set
	TreeSpace    extent.Set

	records *records
	indexed bool
	writing bool // NodesToWrite has been called, and WriteTree has not yet

	segments   map[lsm.SegmentID]*lsm.Segment // of TableSegment
	levels     [lsm.Levels]lsm.Totals         // of TableLevel
	index      levelIndex
	version    *lsm.Version                      // nil until it is asked for after a change
	storedFree [format.Regions]format.FreeTotals // as TableTotals has them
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
		Commit: c, Members: map[format.MemberID]*Member{},
		records: newRecords(tree, c.Root), segments: map[lsm.SegmentID]*lsm.Segment{},
	}
	s.index = s.records.writer.Ascend
	if s.records.failed(s.load()) {
		return nil, s.Err()
	}
	for r := range format.Regions {
		s.mirror(&s.Region[r], format.TreeKey{Table: format.TableRegion, Region: r})
		s.openFree(r, s.storedFree[r])
	}
	s.mirror(&s.TreeSpace, format.TreeKey{Table: format.TableTree})
	for _, m := range s.Members {
		s.mirrorGrants(m)
	}
	return s, nil
}

// load reads the tables on either side of the free space. A member's record thus comes
// before the space that is granted to it, though scan keeps no order.
func (s *State) load() error {
	edits, err := s.Commit.Edits.Parse()
	if err != nil {
		return err
	}
	for _, tables := range [][2]format.Table{{format.TableTotals, format.TableRegion}, {format.TableTree, format.TableGranted}} {
		if err := scan(s.records.reader, s.Commit.Root, edits, tables[0], tables[1], s.loadRecord); err != nil {
			return err
		}
	}
	for k, val := range edits {
		s.records.edit(k, val)
	}
	s.records.changed = false
	if !s.indexed {
		s.storedFree = s.takeCensus().free
	}
	return nil
}

func (s *State) loadRecord(k format.TreeKey, val []byte) (err error) {
	switch {
	case k == format.FreeTotalsKey(k.Region):
		s.indexed = true
		s.storedFree[k.Region], err = format.ParseFreeTotals(val)
	case k.Table == format.TableTotals:
		err = parseLevelTotals(&s.levels, k, val)
	case k.Table == format.TableSegment:
		seg, err := lsm.ParseSegment(val)
		if err == nil && k != segmentKey(seg.ID) {
			return malformed(k.Bytes())
		}
		s.segments[seg.ID] = &seg
		return err
	case k.Table == format.TableMember:
		m := &Member{ID: format.MemberID(k.ID)}
		m.Member, err = format.ParseMember(val)
		s.Members[m.ID] = m
	default:
		set := s.set(k)
		e, err := format.ParseRun(k, val)
		if err != nil || set == nil || set.Overlaps(e) {
			return malformed(k.Bytes())
		}
		set.Add(e)
	}
	return err
}

func (s *State) set(k format.TreeKey) *extent.Set {
	switch {
	case k.Table == format.TableRegion:
		return &s.Region[k.Region]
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
		s.records.edit(table, runValue(e, present))
	}
}

func (s *State) mirrorGrants(m *Member) {
	for r := range format.Regions {
		s.mirror(&m.Granted[r], format.TreeKey{Table: format.TableGranted, Member: m.ID, Region: r})
	}
}

// PutMember adds a member, or stores its changed record.
func (s *State) PutMember(m *Member) {
	if s.Members[m.ID] == nil {
		s.Members[m.ID] = m
		s.mirrorGrants(m)
	}
	s.records.edit(format.TreeKey{Table: format.TableMember, ID: uint64(m.ID)}, m.Encode())
}

// ClearFailed lets the record of a member that has failed be deleted, if there is one.
func (s *State) ClearFailed(id format.MemberID) {
	if m := s.Members[id]; m != nil && m.Failed {
		m.Failed = false
		s.PutMember(m)
	}
}

// DeleteMember removes a member that has no space left.
func (s *State) DeleteMember(id format.MemberID) {
	delete(s.Members, id)
	s.records.edit(format.TreeKey{Table: format.TableMember, ID: uint64(id)}, nil)
}

// Err returns the first failure to read or change the tree. A caller must not pass on any
// answer that it has had from the State, not even a refusal, without asking this.
func (s *State) Err() error { return s.records.err }

// Changed reports whether the tree differs from what s.Commit has.
func (s *State) Changed() bool { return s.records.changed }

// EditCount rises with every change of the tree.
func (s *State) EditCount() uint64 { return s.records.count }

// DirtyNodes returns how many nodes are already known to have changed. NodesToWrite may find more.
func (s *State) DirtyNodes() int { return s.records.writer.Dirty() }

// InlineEdits puts the tree's changes in s.Commit itself, so that no node need be
// written. It reports false if that cannot be done, and the caller must then call
// NodesToWrite and WriteTree.
func (s *State) InlineEdits() bool {
	s.putFreeTotals()
	edits, ok := s.records.inline()
	if ok {
		s.Commit.Edits = edits
	}
	return ok
}

func (s *State) putFreeTotals() {
	for r := range format.Regions {
		if now := s.freeTotals(r); s.indexed && now != s.storedFree[r] {
			s.storedFree[r] = now
			s.records.edit(format.FreeTotalsKey(r), now.Encode())
		}
	}
}
