package memtier

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"sync"
	"testing"
)

const mib = 1 << 20

func plenty() (int64, bool) { return 1 << 50, false }

func newTier(t testing.TB, limit int64, gauge Gauge) *Tier {
	t.Helper()
	tier, err := New(limit, gauge)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := tier.Close(); err != nil {
			t.Error(err)
		}
	})
	return tier
}

// contents fills p with pages that say, at both ends, where they belong.
func contents(k Key, p []byte, offset uint64) []byte {
	for at := 0; at < len(p); at += PageSize {
		mark := mix(mix(k.Ino)+k.Version) + offset + uint64(at)
		binary.LittleEndian.PutUint64(p[at:], mark)
		binary.LittleEndian.PutUint64(p[at+PageSize-8:], mark)
	}
	return p
}

// A reader uses a tier as the file system does, and checks each hit.
type reader struct {
	testing.TB
	*Tier
	got, want []byte
}

func newReader(t testing.TB, tier *Tier) reader {
	return reader{t, tier, make([]byte, mib+PageSize), make([]byte, mib+PageSize)}
}

func (r reader) read(k Key, from, to uint64) (hit bool) {
	start := from / PageSize * PageSize
	length := (to - start + PageSize - 1) / PageSize * PageSize
	want := contents(k, r.want[:length], start)
	if hit = r.Get(k, r.got[:length], start); hit && !bytes.Equal(r.got[:length], want) {
		r.Errorf("wrong bytes from %d to %d of %+v", from, to, k)
	} else if hit {
		return true
	} else if ticket, wanted := r.Miss(k, from, to); wanted {
		r.Put(k, want, start, ticket)
	}
	return hit
}

// pass reads a file from start to end, and returns the share of its reads that hit.
func (r reader) pass(ino, size, step uint64) float64 {
	var hits, reads float64
	for at := uint64(0); at < size; at += step {
		reads++
		if r.read(Key{ino, 1}, at, min(at+step, size)) {
			hits++
		}
	}
	return hits / reads
}

func (r reader) load(ino, size uint64) {
	for at := uint64(0); at < size; at += mib {
		r.Put(Key{ino, 1}, contents(Key{ino, 1}, r.want[:mib], at), at, Load)
	}
}

func (r reader) expectHeld(ino, want uint64) {
	r.Helper()
	if got := r.Held(Key{ino, 1}); got != want {
		r.Errorf("the tier has %d bytes of file %d, want %d", got, ino, want)
	}
}

var steps = []uint64{1000, PageSize, 10_000, 128 << 10, mib}

func TestDataComesInOnItsSecondRead(t *testing.T) {
	for _, step := range steps {
		r := newReader(t, newTier(t, 8*mib, plenty))
		r.pass(1, 2*mib, step)
		r.expectHeld(1, 0)
		r.pass(1, 2*mib, step)
		if hits := r.pass(1, 2*mib, step); hits != 1 {
			t.Errorf("in steps of %d, the third pass has a hit rate of %v", step, hits)
		}
	}
}

func TestStreamingSparesHotData(t *testing.T) {
	r := newReader(t, newTier(t, 8*mib, plenty))
	for range 3 {
		r.pass(1, 5*mib, mib)
	}
	for i, step := range steps {
		r.pass(uint64(10+i), 32*mib, step)
	}
	if size := r.Stats().Size; size != 5*mib {
		t.Errorf("after single passes the tier holds %d bytes", size)
	}
	for at := uint64(0); at < 32*mib; at += mib { // two readers side by side
		r.read(Key{2, 1}, at, at+mib)
		r.read(Key{2, 1}, at, at+mib)
	}
	r.expectHeld(1, 5*mib)
}

func TestALoopOverTooMuchSettlesOnAPart(t *testing.T) {
	for _, step := range steps[1:] {
		r := newReader(t, newTier(t, 8*mib, plenty))
		for round := range 5 {
			if hits := r.pass(1, 16*mib, step); round >= 2 && hits < 0.49 {
				t.Errorf("in steps of %d, pass %d has a hit rate of %v", step, round, hits)
			}
		}
	}
}

func TestNewHotDataReplacesOld(t *testing.T) {
	r := newReader(t, newTier(t, 8*mib, plenty))
	for ino := range uint64(3) {
		for range 5 {
			r.pass(ino, 7*mib, 128<<10)
		}
		r.expectHeld(ino, 7*mib)
	}
}

func TestLoadedDataWaitsForItsReader(t *testing.T) {
	r := newReader(t, newTier(t, 8*mib, plenty))
	r.load(1, 4*mib)
	for range 5 {
		r.pass(2, 7*mib, mib)
	}
	r.expectHeld(1, 4*mib)
	r.load(3, 4*mib)
	r.expectHeld(1, 4*mib)
	r.expectHeld(3, 4*mib)
	r.load(4, 4*mib)
	r.expectHeld(1, 0)

	r.pass(3, 4*mib, mib)
	for range 5 {
		r.pass(5, 4*mib, mib)
	}
	r.expectHeld(3, 0)
	r.expectHeld(4, 4*mib)
}

func TestConcurrentUseKeepsBytesAndBooksRight(t *testing.T) {
	tier := newTier(t, mib, plenty)
	var all sync.WaitGroup
	for seed := range uint64(4) {
		all.Go(func() {
			r, rng := newReader(t, tier), rand.New(rand.NewPCG(seed, 0))
			for i := range 4000 {
				k, at := Key{rng.Uint64N(4), uint64(i / 1000)}, rng.Uint64N(mib/2)
				switch rng.IntN(100) {
				case 0:
					tier.Forget(k.Ino)
				case 1:
					tier.resize(rng.IntN(tier.limit + 1))
				case 2, 3, 4:
					at &^= PageSize - 1
					tier.Put(k, contents(k, r.want[:40*PageSize], at), at, Load)
				default:
					r.read(k, at, at+1+rng.Uint64N(1<<rng.IntN(18)))
				}
			}
		})
	}
	all.Wait()
	tier.mu.Lock()
	defer tier.mu.Unlock()
	var inFiles, inQueues int
	for _, f := range tier.files {
		inFiles += f.pages
	}
	for i := range tier.queues {
		inQueues += tier.queues[i].pages
	}
	a := &tier.arena
	if tier.hits == 0 || inFiles != a.used || inQueues != a.used || a.resident()+len(a.cold) != int(a.fresh) {
		t.Errorf("%d hits; of %d pages %d are used and %d free, with %d in files and %d in queues",
			tier.hits, a.fresh, a.used, len(a.warm)+len(a.cold), inFiles, inQueues)
	}
}

func TestATierThatIsOffOrClosedHoldsNothing(t *testing.T) {
	closed := newReader(t, newTier(t, mib, plenty))
	closed.load(1, mib)
	if err := closed.Close(); err != nil {
		t.Fatal(err)
	}
	for _, r := range []reader{closed, newReader(t, newTier(t, 0, nil))} {
		r.load(1, mib)
		for range 3 {
			r.pass(1, mib, mib)
		}
		if s := r.Stats(); s.Size+s.Hits != 0 {
			t.Errorf("%+v", s)
		}
	}
}

func TestImpossibleLimitsAreRefused(t *testing.T) {
	for _, limit := range []int64{-1, 128, MaxLimit + 1} {
		if _, err := New(limit, plenty); err == nil {
			t.Errorf("a limit of %d was taken", limit)
		}
	}
}
