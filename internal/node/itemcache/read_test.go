package itemcache

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

func key(ino format.Ino, n int) format.Key {
	return ino.Key(format.TypeBackref, uint64(n/8), uint64(n%8))
}

func compareKeys(a, b format.Key) int { return slices.Compare(a.Bytes(), b.Bytes()) }

// A store stands for the segments, and owns a cache of them.
type store struct {
	*Cache
	t         *testing.T
	items     map[format.Key]string
	loads     int
	damaged   format.Key
	afterRead func() // runs once, where a real Loader has released the mutex

	txn     uint64
	written []*Item
}

func newStore(t *testing.T, limit int64) *store {
	s := &store{t: t, items: map[format.Key]string{}, txn: 1}
	s.Cache = New(limit, s.read)
	return s
}

func (s *store) read(_ context.Context, want Span, limit int) (items []*Item, got Span, err error) {
	s.loads++
	within := func(k format.Key) bool { return !k.Less(want.Lo) && !want.Hi.Less(k) }
	if within(s.damaged) {
		return nil, want, lsm.ErrDamaged
	}
	for k, value := range s.items {
		if within(k) {
			items = append(items, &Item{Key: k, Value: []byte(value)})
		}
	}
	slices.SortFunc(items, func(a, b *Item) int { return compareKeys(a.Key, b.Key) })
	if len(items) >= limit {
		items, want.Hi = items[:limit], items[limit-1].Key
	}
	if hook := s.afterRead; hook != nil {
		s.afterRead = nil
		hook()
	}
	return items, want, nil
}

// set writes an item, or with "" deletes it.
func (s *store) set(k format.Key, value string) {
	if it := s.Write(k, []byte(value), value == "", s.txn); it != nil {
		s.written = append(s.written, it)
	}
	s.Trim()
}

func (s *store) commit() {
	for _, it := range s.written {
		switch {
		case it.Transient():
		case it.Deleted:
			delete(s.items, it.Key)
		default:
			s.items[it.Key] = string(it.Value)
		}
	}
	s.Committed(s.txn, s.written)
	s.txn, s.written = s.txn+1, nil
}

func (s *store) expect(k format.Key, want string) {
	s.t.Helper()
	got, ok, err := s.Get(s.t.Context(), k)
	if err != nil || string(got) != want || ok != (want != "") {
		s.t.Fatalf("item %v is %q, %v, %v; want %q", k, got, ok, err, want)
	}
}

func (s *store) scanAll(span Span) map[format.Key]string {
	all := map[format.Key]string{}
	for {
		items, end, err := s.Scan(s.t.Context(), span, make([]Item, 0, 5))
		if err != nil {
			s.t.Fatal(err)
		}
		for _, it := range items {
			all[it.Key] = string(it.Value)
		}
		if end == span.Hi {
			return all
		}
		span.Lo = end.Next()
	}
}

func TestRandomUseAgreesWithAMap(t *testing.T) {
	for _, limit := range []int64{0, 6 << 10, 1 << 20} {
		s, model, rng := newStore(t, limit), map[format.Key]string{}, rand.New(rand.NewPCG(1, uint64(limit)))
		for step := range 4000 {
			ino, n := format.Ino(1+rng.IntN(3)), rng.IntN(80)
			switch k := key(ino, n); rng.IntN(12) {
			case 0, 1, 2, 3:
				model[k] = fmt.Sprint(step)
				s.set(k, model[k])
			case 4, 5:
				delete(model, k)
				s.set(k, "")
			case 6:
				s.commit()
			case 7:
				if !s.Dirty(Inode(ino)) {
					s.Drop(Inode(ino))
				}
			case 8:
				hi := key(ino, n+rng.IntN(30))
				want := maps.Clone(model)
				maps.DeleteFunc(want, func(o format.Key, _ string) bool { return o.Less(k) || hi.Less(o) })
				if got := s.scanAll(Span{k, hi}); !maps.Equal(got, want) {
					t.Fatalf("step %d: a scan gives %v, want %v", step, got, want)
				}
			default:
				s.expect(k, model[k])
			}
		}
		s.commit()
		for ino := range format.Ino(4) {
			s.Drop(Inode(ino))
		}
		if s.bytes != 0 || !maps.Equal(s.items, model) {
			t.Errorf("the empty cache counts %d bytes; the store has %d items, want %d", s.bytes, len(s.items), len(model))
		}
	}
}

func TestOneLoadAnswersForASmallInode(t *testing.T) {
	s := newStore(t, 1<<20)
	s.items[key(1, 1)], s.items[key(1, 2)] = "one", "two"
	if _, known := s.Peek(key(1, 3)); known {
		t.Error("an empty cache knows an item")
	}
	s.expect(key(1, 1), "one")
	s.expect(key(1, 2), "two")
	s.expect(key(1, 3), "")
	if _, known := s.Peek(key(1, 4)); !known || s.loads != 1 {
		t.Errorf("after %d loads, an absent item is known: %v", s.loads, known)
	}
}

func TestADamagedNeighbourHidesNothing(t *testing.T) {
	s := newStore(t, 1<<20)
	s.items[key(1, 1)], s.damaged = "one", key(1, 2)
	s.expect(key(1, 1), "one")
}

func TestASlowLoadDoesNotUndoWhatWasCommittedMeanwhile(t *testing.T) {
	for _, value := range []string{"new", ""} {
		s := newStore(t, 0)
		s.items[key(1, 1)] = "old"
		s.afterRead = func() {
			s.set(key(1, 1), value)
			s.commit()
			s.Trim()
		}
		s.expect(key(1, 1), value)
	}
}

func TestAMarkCountsOnlyOnceItIsDurable(t *testing.T) {
	s := newStore(t, 1<<20)
	s.AddNew(Inode(1))
	s.Mark(Inode(2), s.txn)
	if !s.Marked(Inode(1)) || s.Marked(Inode(2)) {
		t.Error("before a commit, only a new inode should be marked")
	}
	s.commit()
	s.Unmark(Inode(1))
	if s.Marked(Inode(1)) || !s.Marked(Inode(2)) {
		t.Error("after a commit and Unmark, only the other should be")
	}
}
