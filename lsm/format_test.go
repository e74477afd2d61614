package lsm

import (
	"bytes"
	"encoding/hex"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
)

var testSegment = Segment{
	ID: 1, Order: 2, Size: 4025, Items: 5, tombstones: 4, DamagedRanges: 3, sum: blockdev.Sum{0xab}, Level: 6,
	First: []byte("a"), Last: []byte("bc"), Extents: []blockdev.Extent{{Start: 9, Count: 3}},
}

func TestRecordFormatIsFrozen(t *testing.T) {
	want := "0100000000000000" + "0200000000000000" + "b90f000000000000" +
		"0500000000000000" + "0400000000000000" + "0300000000000000" + "ab" + strings.Repeat("00", 31) +
		"06" + "0161" + "026263" + "01" + "0900000000000000" + "0300000000000000"
	record := testSegment.Append(nil)
	if got := hex.EncodeToString(record); got != want {
		t.Errorf("record is %s", got)
	}
	if got, err := ParseSegment(append(record, "a later field"...)); err != nil || !reflect.DeepEqual(got, testSegment) {
		t.Errorf("parsed as %+v, %v", got, err)
	}
	for n := range record {
		if _, err := ParseSegment(record[:n]); err == nil {
			t.Errorf("accepted the first %d bytes", n)
		}
	}
	largest := Segment{First: allKeys.last, Last: allKeys.last, Extents: make([]blockdev.Extent, MaxExtents)}
	if size := len(largest.Append(nil)); size != 916 || !fitsInTree(size) {
		t.Errorf("the largest record has %d bytes", size)
	}
}

// The fixture is blocks 0 and 1 of a volume, then its record. It must stay readable
// whatever happens to this package or to Pebble.
func TestStoredSegmentStaysReadable(t *testing.T) {
	fixture, err := os.ReadFile("testdata/segment.bin")
	must(t, err)
	h := newHarness(t, 0, tiny)
	must(t, h.disk.Attach().WriteAt(fixture[:2*blockdev.BlockSize], 0))
	seg, err := ParseSegment(fixture[2*blockdev.BlockSize:])
	must(t, err)
	h.segments[seg.ID] = seg
	for n := range 10 {
		h.model[string(testKey(n))] = strings.Repeat("value", n)
	}
	delete(h.model, string(testKey(5)))
	if lost := h.lostKeys(12); !slices.Equal(lost, []int{4, 6}) {
		t.Errorf("lost %v, want 4 and 6", lost)
	}
	must(t, h.model.checkScan(h.store, h.version(), testKey(7), nil))
	h.disk.Corrupt(0)
	h.reopen(tiny)
	must(t, h.model.checkScan(h.store, h.version(), testKey(7), nil))
}

func FuzzParseSegment(f *testing.F) {
	f.Add(testSegment.Append(nil))
	f.Fuzz(func(t *testing.T, b []byte) {
		if s, err := ParseSegment(b); err == nil && !bytes.HasPrefix(b, s.Append(nil)) {
			t.Fatalf("encodes back to %x", s.Append(nil))
		}
	})
}

func FuzzParseJob(f *testing.F) {
	f.Add(Job{Inputs: []Segment{testSegment}, Level: 7, split: []byte("b"), bottom: true}.Append(nil))
	f.Fuzz(func(t *testing.T, b []byte) {
		if j, err := ParseJob(b); err == nil {
			if again, err := ParseJob(j.Append(nil)); err != nil || !reflect.DeepEqual(again, j) {
				t.Fatalf("%+v comes back as %+v, %v", j, again, err)
			}
		}
	})
}

func FuzzSuccessor(f *testing.F) {
	f.Add([]byte{0}, []byte{0, 0})
	f.Add(allKeys.last, allKeys.last[1:])
	f.Add(testKey(5), testKey(6))
	f.Fuzz(func(t *testing.T, key, other []byte) {
		key, other = key[:min(len(key), maxKeyLen)], other[:min(len(other), maxKeyLen)]
		next := successor(key)
		if !less(key, next) || less(key, other) && less(other, next) || !bytes.Equal(predecessor(next), key) {
			t.Fatalf("successor(%x) = %x", key, next)
		}
	})
}

// fitsInTree reports whether a tree takes a value of that many bytes.
func fitsInTree(size int) bool {
	return btree.NewWriter(nil, btree.Ref{}).Put(nil, make([]byte, size)) == nil
}
