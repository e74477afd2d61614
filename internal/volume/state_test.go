package volume_test

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/synthetic"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A stateModel changes a State, and plain sets and maps alike.
type stateModel struct {
	*volume.State
	t       *testing.T
	rng     *rand.Rand
	disk    *faulty.Disk
	vol     *volume.Volume
	members volume.ManifestReader

	free     extent.Set
	segments map[lsm.SegmentID]lsm.Segment
	space    extent.Set // all that the tree has been given
}

func newStateModel(t *testing.T, seed uint64, without format.Features) *stateModel {
	m := &stateModel{t: t, rng: rand.New(rand.NewPCG(seed, 0)), disk: faulty.NewDisk(1 << 20), segments: map[lsm.SegmentID]lsm.Segment{}}
	var err error
	m.vol, err = volume.Format(m.disk.Attach(), volume.Layout{Without: without})
	must(t, err)
	m.members.Tree = m.reader()
	commit, err := m.vol.LastCommit()
	must(t, err)
	m.load(commit)
	m.TreeSpace.AddAll(m.Free[format.Meta].Take(2000, 1, 1))
	m.space.AddAll(slices.Collect(m.TreeSpace.All()))
	m.free.AddAll(slices.Collect(m.Free[format.Data].All()))
	m.segments[1] = m.Segments()[0]
	return m
}

func (m *stateModel) reader() *btree.Reader { return btree.NewReader(m.vol.Meta, m.vol.ID, 64) }

func (m *stateModel) load(commit format.Commit) {
	var err error
	m.State, err = volume.Load(m.reader(), commit)
	must(m.t, err)
}

func (m *stateModel) changeFreeSpace() {
	free := &m.Free[format.Data]
	e := blockdev.Extent{Start: 1<<19 + blockdev.BlockNo(m.rng.IntN(1<<15)), Count: 1 + m.rng.Uint64N(8)}
	if m.rng.IntN(200) == 0 {
		e.Count *= 100
	}
	if free.Contains(e) != m.free.Contains(e) || !slices.Equal(free.Within(e), m.free.Within(e)) {
		m.t.Fatalf("of %v, the parts %v are free, want %v", e, free.Within(e), m.free.Within(e))
	}
	switch m.rng.IntN(21) / 10 {
	case 0:
		free.Add(e)
		m.free.Add(e)
	case 1:
		free.Remove(e)
		m.free.Remove(e)
	default:
		before := m.free.Blocks()
		m.free.RemoveAll(free.Take(e.Count, 1000, extent.LongRun))
		if before-m.free.Blocks() != e.Count {
			m.t.Fatalf("took %d free blocks, want %d", before-m.free.Blocks(), e.Count)
		}
	}
}

// changeSegments adds or removes a segment. Each id has keys of its own.
func (m *stateModel) changeSegments(levels int) {
	id := lsm.SegmentID(2 + m.rng.IntN(400))
	if seg, ok := m.segments[id]; ok {
		m.DeleteSegment(seg)
		delete(m.segments, id)
		return
	}
	key := binary.BigEndian.AppendUint16(nil, uint16(id))
	seg := lsm.Segment{ID: id, Level: m.rng.IntN(levels), Order: uint64(id), First: key, Last: key, Size: 1, Items: 100, Extents: []blockdev.Extent{{Start: 1, Count: 2}}}
	seg = synthetic.WithTombstones(seg, m.rng.Uint64N(100))
	m.PutSegment(seg)
	m.segments[id] = seg
}

// commit writes the nodes, if it must, over any blocks that a new leader would take for unused.
func (m *stateModel) commit() {
	var unused extent.Set
	unused.AddAll(slices.Collect(m.TreeSpace.All()))
	unused.RemoveAll(slices.Collect(m.NodesInTreeSpace().All()))
	var all extent.Set
	must(m.t, m.reader().Walk(m.Commit.Root, func(ref btree.Ref) error {
		all.AddAll(volume.BlocksOf([]btree.Location{{At: ref.At, Copy: ref.Copy}}))
		return nil
	}))
	nodes := all.Blocks()
	all.AddAll(slices.Collect(unused.All()))
	if nodes+unused.Blocks() != m.space.Blocks() || !slices.Equal(slices.Collect(all.All()), slices.Collect(m.space.All())) {
		m.t.Fatalf("%d blocks are in nodes and %d unused, of %d", nodes, unused.Blocks(), m.space.Blocks())
	}
	m.Commit.Number++
	if m.InlineEdits() {
		return
	}
	locations := make([]btree.Location, m.NodesToWrite())
	for i := range locations {
		locations[i] = btree.Location{At: unused.Take(1, 1, 1)[0].Start, Copy: unused.Take(1, 1, 1)[0].Start}
	}
	_, err := m.WriteTree(locations)
	must(m.t, err)
}

func (m *stateModel) verify() {
	free := &m.Free[format.Data]
	if !slices.Equal(slices.Collect(free.All()), slices.Collect(m.free.All())) || free.Blocks() != m.free.Blocks() || free.Len() != m.free.Len() {
		m.t.Fatalf("%d blocks are free in %d runs, want %d in %d", free.Blocks(), free.Len(), m.free.Blocks(), m.free.Len())
	}
	byID := func(a, b lsm.Segment) int { return cmp.Compare(a.ID, b.ID) }
	want := slices.SortedFunc(maps.Values(m.segments), byID)
	same := func(a, b lsm.Segment) bool { return bytes.Equal(a.Append(nil), b.Append(nil)) }
	if got := slices.SortedFunc(slices.Values(m.Segments()), byID); !slices.EqualFunc(got, want, same) || !m.IndexAgrees() {
		m.t.Fatalf("%d segments, want %d; the index agrees: %v", len(got), len(want), m.IndexAgrees())
	}
	seen, err := m.members.Read(m.Commit.Root, m.Commit.Edits)
	must(m.t, cmp.Or(err, m.Err()))
	for _, v := range []*lsm.Version{seen, m.Version()} {
		if right := lsm.NewVersion(want); v.Totals() != right.Totals() || v.Level0Depth() != right.Level0Depth() {
			m.t.Fatalf("the manifest has %+v, want %+v", v.Totals(), right.Totals())
		}
	}
}

// An old layout is indexed half way through.
func TestStateAgainstModel(t *testing.T) {
	for seed := range uint64(testvol.Scale(2)) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := newStateModel(t, seed, format.Features(seed%2)*format.FeatureIndexedTree)
			for round := range 80 {
				for range m.rng.IntN(1 << m.rng.IntN(10)) {
					m.changeFreeSpace()
				}
				for range m.rng.IntN(8) {
					m.changeSegments([]int{1, 1, lsm.Levels}[round%3])
				}
				m.commit()
				if round == 40 {
					m.BuildIndex()
					m.Commit.Number++
					m.writeNodesAt(m.Free[format.Meta].Take(200, 1, 1)[0])
				}
				if m.rng.IntN(3) == 0 {
					m.load(m.Commit)
				}
				m.verify()
			}
		})
	}
}

// writeNodesAt writes the nodes to new space.
func (m *stateModel) writeNodesAt(e blockdev.Extent) {
	m.TreeSpace.Add(e)
	m.space.Add(e)
	locations := make([]btree.Location, m.NodesToWrite())
	for i := range locations {
		at := e.Start + blockdev.BlockNo(2*i)
		locations[i] = btree.Location{At: at, Copy: at + 1}
	}
	_, err := m.WriteTree(locations)
	must(m.t, err)
}

func TestAStateThatCouldNotBeReadCommitsNothing(t *testing.T) {
	m := newStateModel(t, 0, 0)
	for range 6000 {
		m.changeFreeSpace()
	}
	m.commit()
	m.load(m.Commit)
	m.disk.FailAt(m.disk.Ops() + 1)
	m.disk.FailAt(m.disk.Ops() + 2)
	m.Free[format.Data].Add(blockdev.Extent{Start: 1<<19 + 1<<14, Count: 50})
	if !errors.Is(m.Err(), faulty.ErrInjected) || m.InlineEdits() {
		t.Fatalf("the state goes on after %v", m.Err())
	}
	if _, err := m.WriteTree(make([]btree.Location, m.NodesToWrite())); !errors.Is(err, faulty.ErrInjected) {
		t.Fatalf("WriteTree: %v", err)
	}
}

func TestASegmentNeverTakesAnothersRecord(t *testing.T) {
	m := newStateModel(t, 0, 0)
	seg := m.segments[1]
	seg.Level = 3
	for seg.ID = 2; seg.ID <= 3; seg.ID++ {
		m.PutSegment(seg)
	}
	if m.Err() == nil || m.InlineEdits() {
		t.Error("two segments with one last key were let into a level")
	}
}

// BenchmarkSmallCommit is the work, without I/O, of a commit that adds one segment: for the
// leader's tree, and for a member that moves to the new root. Every eighth empties level 0.
func BenchmarkSmallCommit(b *testing.B) {
	v, err := volume.Format(faulty.NewDisk(1<<20).Attach(), volume.Layout{})
	must(b, err)
	must(b, synthetic.Inflate(v, synthetic.Size{Segments: 100_000, FreeExtents: 30_000}))
	commit, err := v.LastCommit()
	must(b, err)
	s, err := volume.Load(btree.NewReader(v.Meta, v.ID, 64), commit)
	must(b, err)
	member, seg := &volume.Member{ID: 1}, slices.Collect(s.Version().Segments())[0]
	s.PutMember(member)
	var level0 []lsm.Segment
	next := func() format.TreeEdits {
		if len(level0) == 8 {
			for _, seg := range level0 {
				s.DeleteSegment(seg)
			}
			level0 = level0[:0]
		}
		seg.ID++
		seg.Order++
		level0 = append(level0, seg)
		s.PutSegment(seg)
		member.LastRequest++
		s.PutMember(member)
		if s.Version().Level0Depth() != len(level0)+1 || !s.InlineEdits() {
			b.Fatal("the commit is not small")
		}
		return s.Commit.Edits
	}
	b.Run("leader", func(b *testing.B) {
		for b.Loop() {
			next()
		}
	})
	b.Run("member", func(b *testing.B) {
		reader := volume.ManifestReader{Tree: btree.NewReader(v.Meta, v.ID, 64)}
		edits := make([]format.TreeEdits, 64)
		for i := range edits {
			edits[i] = next()
		}
		for i := 0; b.Loop(); i++ {
			if _, err := reader.Read(commit.Root, edits[i%len(edits)]); err != nil {
				b.Fatal(err)
			}
		}
	})
}
