package volume

import (
	"bytes"
	"fmt"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// listPrefix is how many bytes the keys of one lsm.List share.
const listPrefix = 2

// A levelIndex is the lsm.Index of a tree. It passes fn the tree's records from a key on.
type levelIndex func(from []byte, fn func(key, val []byte) bool) error

func (ascend levelIndex) Seek(list lsm.List, key []byte) (*lsm.Segment, error) {
	from := format.LevelKey(list, key)
	var found, record []byte
	err := ascend(from, func(key, val []byte) bool {
		found, record = key, val
		return false
	})
	if err != nil || !bytes.HasPrefix(found, from[:listPrefix]) {
		return nil, err
	}
	return parseListed(found, record)
}

// parseListed decodes a record of a list, and checks that it is in its place.
func parseListed(key, val []byte) (*lsm.Segment, error) {
	seg, err := lsm.ParseSegment(val)
	if err != nil {
		return nil, err
	}
	if len(key) < listPrefix || seg.Level == 0 || seg.Level != int(key[1]) || !bytes.Equal(seg.Last, key[listPrefix:]) {
		return nil, malformed(key)
	}
	return &seg, nil
}

func segmentKey(id lsm.SegmentID) format.TreeKey {
	return format.TreeKey{Table: format.TableSegment, ID: uint64(id)}
}

// Version returns the manifest for reading and planning. It reads from the State, so it
// is good only until the next change of a segment, and only on the State's goroutine.
func (s *State) Version() *lsm.Version {
	if s.version == nil {
		segments := make([]*lsm.Segment, 0, len(s.segments))
		for _, seg := range s.segments {
			segments = append(segments, seg)
		}
		s.version = lsm.NewIndexedVersion(segments, s.index, s.levels)
	}
	return s.version
}

// Segments reads the whole manifest into memory, in no particular order.
func (s *State) Segments() (all []lsm.Segment) {
	for _, seg := range s.segments {
		all = append(all, *seg)
	}
	s.records.ascend([]byte{byte(format.TableLevel)}, 1, func(key, val []byte) bool {
		seg, err := parseListed(key, val)
		if err == nil {
			all = append(all, *seg)
		}
		return !s.records.failed(err)
	})
	return all
}

// PutSegment adds a segment to the manifest. To change a record, delete it first.
func (s *State) PutSegment(seg lsm.Segment) {
	s.version = nil
	if seg.Level == 0 || !s.indexed {
		s.segments[seg.ID] = &seg
		s.records.edit(segmentKey(seg.ID), seg.Append(nil))
		return
	}
	// Storing it over another record would lose that segment.
	if other := s.listedAs(seg); other != nil {
		s.records.failed(fmt.Errorf("segments %d and %d overlap in level %d; run scoutctl check", other.ID, seg.ID, seg.Level))
		return
	}
	s.levels[seg.Level].Add(&seg)
	s.list(&seg, seg.Append(nil))
}

// DeleteSegment takes a segment out of the manifest.
func (s *State) DeleteSegment(seg lsm.Segment) {
	s.version = nil
	if s.segments[seg.ID] != nil {
		delete(s.segments, seg.ID)
		s.records.edit(segmentKey(seg.ID), nil)
		return
	}
	listed := s.listedAs(seg)
	if listed == nil || listed.ID != seg.ID {
		s.records.failed(fmt.Errorf("segment %d is not in level %d; run scoutctl check", seg.ID, seg.Level))
		return
	}
	s.levels[seg.Level].Remove(listed)
	s.list(listed, nil)
}

// listedAs returns the segment that has the key which seg would have, or nil.
func (s *State) listedAs(seg lsm.Segment) *lsm.Segment {
	listed, err := s.index.Seek(lsm.List{Level: seg.Level}, seg.Last)
	if s.records.failed(err) || listed == nil || !bytes.Equal(listed.Last, seg.Last) {
		return nil
	}
	return listed
}

// list stores a record in the lists that a segment belongs to, or deletes it if that is nil.
// Such a change is never an edit, so readers find the levels and their totals in the nodes alone.
func (s *State) list(seg *lsm.Segment, record []byte) {
	s.records.requireNodes()
	s.records.write(format.LevelKey(lsm.List{Level: seg.Level}, seg.Last), record)
	if seg.Purgeable() {
		s.records.write(format.LevelKey(lsm.List{Level: seg.Level, Purgeable: true}, seg.Last), record)
	}
	s.putLevelTotals(seg.Level)
}

func (s *State) putLevelTotals(level int) {
	var val []byte
	if s.levels[level] != (lsm.Totals{}) {
		val = format.EncodeLevelTotals(s.levels[level])
	}
	s.records.edit(format.LevelTotalsKey(level), val)
}

// parseLevelTotals decodes a record of TableTotals other than those of free space.
func parseLevelTotals(levels *[lsm.Levels]lsm.Totals, k format.TreeKey, val []byte) (err error) {
	if k.ID >= lsm.Levels || k != format.LevelTotalsKey(int(k.ID)) {
		return malformed(k.Bytes())
	}
	levels[k.ID], err = format.ParseLevelTotals(val)
	return err
}
