package lsm

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/volume/extent"
)

var (
	testVolume = blockdev.VolumeID{1}
	tiny       = Options{CacheBytes: 64 << 10, SegmentBytes: 2 << 10, blockBytes: 256}
	errNoSpace = errors.New("no space")
)

const diskBlocks = 1 << 24

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// testSpace hands out the lowest free blocks, so that they are soon reused and
// segments are often in pieces.
type testSpace struct {
	mu     sync.Mutex
	lastID SegmentID
	used   extent.Set
	limit  uint64
}

func (s *testSpace) NewID() (SegmentID, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastID++
	return s.lastID, nil
}

func (s *testSpace) Alloc(blocks uint64) (extents []blockdev.Extent, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.used.Blocks()+blocks > s.limit {
		return nil, errNoSpace
	}
	for _, gap := range s.used.Missing(blockdev.Extent{Count: diskBlocks}) {
		if blocks > 0 && (len(extents) < MaxExtents-1 || gap.Count >= blocks) {
			gap.Count = min(gap.Count, blocks)
			s.used.Add(gap)
			extents, blocks = append(extents, gap), blocks-gap.Count
		}
	}
	return extents, nil
}

func (s *testSpace) Free(extents []blockdev.Extent) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range extents {
		if !s.used.Contains(e) {
			panic(fmt.Sprintf("%v freed twice", e))
		}
		s.used.Remove(e)
	}
}

// harness plays the leader, and keeps a map of what the segments should hold.
type harness struct {
	t        testing.TB
	rng      *rand.Rand
	disk     *faulty.Disk
	store    *Store
	space    *testSpace
	segments map[SegmentID]Segment
	order    uint64
	model    model
	planner  Planner
	// rewritten counts the blocks that compactions have written.
	rewritten uint64
}

func newHarness(t testing.TB, seed uint64, o Options) *harness {
	h := &harness{
		t: t, rng: rand.New(rand.NewPCG(seed, 0)), disk: faulty.NewDisk(diskBlocks),
		space: &testSpace{limit: diskBlocks}, segments: map[SegmentID]Segment{}, model: model{},
	}
	h.reopen(o)
	return h
}

// reopen replaces the store with one that has nothing cached.
func (h *harness) reopen(o Options) {
	h.store = NewStore(h.disk.Attach(), testVolume, o)
	h.t.Cleanup(h.store.Close)
}

// version keeps the deeper levels in an index, as the owner of a large manifest would.
func (h *harness) version() *Version {
	var level0 []*Segment
	var totals [Levels]Totals
	for _, seg := range h.segments {
		if seg.Level == 0 {
			level0 = append(level0, &seg)
		} else {
			totals[seg.Level].Add(&seg)
		}
	}
	return NewIndexedVersion(level0, &testIndex{all: h.inMemory()}, totals)
}

func (h *harness) inMemory() *Version { return NewVersion(slices.Collect(maps.Values(h.segments))) }

// A testIndex counts its look-ups, and fails them while it has an error.
type testIndex struct {
	all   *Version
	seeks atomic.Int64
	err   error
}

func (x *testIndex) Seek(list List, key []byte) (*Segment, error) {
	x.seeks.Add(1)
	switch {
	case x.err != nil:
		return nil, x.err
	case list.Purgeable:
		return x.all.level(list.Level).seekPurgeable(key)
	}
	return x.all.level(list.Level).seek(key)
}

func indexOf(v *Version) *testIndex { return v.runs[len(v.runs)-1].index.(*testIndex) }

// tryPlan plans until it has a job, or there is none.
func (h *harness) tryPlan(running []Job, p Policy) (Job, bool) {
	for v := h.version(); ; {
		j, found, err := h.planner.Plan(v, running, p)
		must(h.t, err)
		if found || !h.planner.Searching() {
			return j, found
		}
	}
}

func (h *harness) noise(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(h.rng.Uint32())
	}
	return b
}

// testKey returns keys of several lengths, in the order of n.
func testKey(n int) []byte {
	return append([]byte{byte(n >> 16), byte(n >> 8), byte(n)}, bytes.Repeat([]byte{byte(n % 2 * 0xff)}, n%3*29/2)...)
}

func (h *harness) puts(from, to, size int) (items []Item) {
	for n := from; n < to; n++ {
		items = append(items, Item{Key: testKey(n), Value: h.noise(size)})
	}
	return items
}

func deletes(from, to int) (items []Item) {
	for n := from; n < to; n++ {
		items = append(items, Item{Key: testKey(n), Deleted: true})
	}
	return items
}

// commit writes items, in any order, as the newest segment of a level.
func (h *harness) commit(level int, items []Item) Segment {
	h.t.Helper()
	slices.SortStableFunc(items, func(a, b Item) int { return bytes.Compare(a.Key, b.Key) })
	items = slices.CompactFunc(items, func(a, b Item) bool { return bytes.Equal(a.Key, b.Key) })
	seg, err := h.store.Write(items, h.space)
	must(h.t, err)
	h.order++
	seg.Level, seg.Order = level, h.order
	h.segments[seg.ID] = seg
	for _, item := range items {
		h.model[string(item.Key)] = string(item.Value)
		if item.Deleted {
			delete(h.model, string(item.Key))
		}
	}
	return seg
}

func (h *harness) run(j Job) (Result, error) { return h.runOn(h.version(), j) }

// runOn does a job as another host would, from its encoding.
func (h *harness) runOn(v *Version, j Job) (Result, error) {
	j, err := ParseJob(j.Append(nil))
	if err != nil {
		return Result{}, err
	}
	if j.IsMove() {
		j.Inputs[0].Level = j.Level
		return Result{Outputs: j.Inputs}, nil
	}
	return h.store.Compact(h.t.Context(), j, v, h.space)
}

func (h *harness) finish(j Job, result Result) {
	h.t.Helper()
	for _, in := range j.Inputs {
		if now, ok := h.segments[in.ID]; !ok || now.Level != in.Level {
			h.t.Fatalf("another job took segment %d", in.ID)
		}
		if slices.Contains(result.Kept, in.ID) {
			continue
		}
		delete(h.segments, in.ID)
		if !j.IsMove() {
			h.space.Free(in.Extents)
		}
	}
	for _, out := range result.Outputs {
		parsed, err := ParseSegment(out.Append(nil))
		must(h.t, err)
		h.segments[out.ID] = parsed
		if !j.IsMove() {
			h.rewritten += out.blocks()
		}
	}
	runs := h.inMemory().runs
	for i := 1; i < len(runs); i++ {
		if compareAge(runs[i-1].segments[0], runs[i].segments[0]) == 0 {
			h.t.Fatalf("segments overlap in level %d", runs[i].level)
		}
	}
}

// settle runs jobs until none is planned, and returns them.
func (h *harness) settle(p Policy) (jobs []Job) {
	h.t.Helper()
	for len(jobs) < 2000 {
		j, ok := h.tryPlan(nil, p)
		if !ok {
			return jobs
		}
		outputs, err := h.run(j)
		must(h.t, err)
		h.finish(j, outputs)
		jobs = append(jobs, j)
	}
	h.t.Fatal("compaction does not end")
	return nil
}

func (h *harness) total() Totals { return h.version().Totals() }

func (h *harness) checkAll() {
	h.t.Helper()
	must(h.t, h.model.checkScan(h.store, h.version(), nil, nil))
}

type model map[string]string

var errWrong = errors.New("wrong answer")

// checkScan returns errWrong if a scan delivers anything but the start of the
// right answer, or stops early without an error.
func (m model) checkScan(s *Store, v *Version, lo, hi []byte) error {
	var want []string
	for key := range m {
		if key >= string(lo) && (hi == nil || key < string(hi)) {
			want = append(want, key)
		}
	}
	slices.Sort(want)
	right := true
	err := s.Scan(v, lo, hi, func(key, val []byte) bool {
		if right = len(want) > 0 && want[0] == string(key) && m[want[0]] == string(val); right {
			want = want[1:]
		}
		return right
	})
	if !right || err == nil && len(want) > 0 {
		return fmt.Errorf("Scan(%x, %x), with %d items to go: %w", lo, hi, len(want), errWrong)
	}
	return err
}

func (m model) checkGet(s *Store, v *Version, key []byte) error {
	val, ok, err := s.Get(v, key)
	if want, present := m[string(key)]; err == nil && (ok != present || string(val) != want) {
		return fmt.Errorf("Get(%x) = %d bytes, %v: %w", key, len(val), ok, errWrong)
	}
	return err
}
