package txn

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/scout-archive/scout/internal/node/itemcache"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

func TestOnlyAnIndexItemThatNeverLeftTheTransactionNeedsNoTombstone(t *testing.T) {
	k, other := format.Key{Zone: format.ZoneMeta, ID: 1}, format.Key{Zone: format.ZoneMeta, ID: 2}
	// In steps, p puts the item and d deletes it.
	for steps, want := range map[string]string{"p": "p", "pd": "", "d": "d", "dp": "p", "dpd": "d", "pdp": "p"} {
		tr := New(1)
		for _, step := range steps {
			tr.Add(Write{Key: k, Deleted: step == 'd'}, nil)
			tr.Add(Write{Key: other}, nil)
		}
		got, others := "", 0
		for _, w := range tr.Index {
			switch {
			case w.Key == other:
				others++
			case w.Deleted:
				got += "d"
			default:
				got += "p"
			}
		}
		if got != want || others != 1 {
			t.Errorf("%q leaves %q and %d others, want %q and 1", steps, got, others, want)
		}
	}
}

func TestACommitHasTheLastValuesAsOfItsCopy(t *testing.T) {
	const ino = format.Ino(7)
	c, first := itemcache.New(1<<20, nil), New(1)
	kept, transient := ino.Key(format.TypeBackref, 1, 0), ino.Key(format.TypeBackref, 2, 0)
	first.AddNewInode(ino, c)
	first.Add(Write{Key: kept, Value: []byte("a")}, c)
	first.Add(Write{Key: transient, Value: []byte("x")}, c)
	first.Add(Write{Key: kept, Value: []byte("b")}, c)
	first.Add(Write{Key: transient, Deleted: true}, c)
	second := first.Successor()
	writes := first.CopyItems(new(Encoder), 0)
	second.Add(Write{Key: kept, Deleted: true}, c)
	if len(writes) != 1 || writes[0].Key != kept || string(writes[0].Value) != "b" {
		t.Errorf("the first commit has %v", writes)
	}
	writes = second.CopyItems(new(Encoder), 0)
	if len(writes) != 1 || !writes[0].Deleted {
		t.Errorf("the second commit has %v, want one tombstone", writes)
	}
}

func TestEncodeOrdersKeysAsTheirBytes(t *testing.T) {
	var e Encoder
	rng := rand.New(rand.NewPCG(1, 2))
	for _, size := range []int{243, 10} {
		var writes []Write
		var want []lsm.Item
		for _, n := range rng.Perm(243)[:size] {
			k := format.Key{Zone: format.Zone(1 + n%3), ID: uint64(n / 3 % 3), Type: format.Type(n / 9 % 3), A: uint64(n / 27 % 3), B: uint64(n / 81)}
			writes = append(writes, Write{Key: k, Value: fmt.Append(nil, n), Deleted: n%2 == 0})
			want = append(want, lsm.Item{Key: k.Bytes(), Value: fmt.Append(nil, n), Deleted: n%2 == 0})
		}
		slices.SortFunc(want, func(a, b lsm.Item) int { return bytes.Compare(a.Key, b.Key) })
		if got := e.Encode(writes); fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("%d writes are not encoded in order", size)
		}
	}
}
