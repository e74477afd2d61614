package lsm

import (
	"bytes"
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2/sstable"
)

// maxSteps is how many items cost about as much to pass as a seek does.
const maxSteps = 8

var errNotPlain = errors.New("the segment has damage")

// A finger is a place in one run that is kept from read to read. It knows a gap,
// from start to key, in which the run has no item, and so answers for all of
// that gap with no work. It deals only with what is sound: after any error it
// must be reset, and the read repeated by a merger.
type finger struct {
	run run
	seg *Segment // that it has open
	it  sstable.Iterator

	start []byte // empty if the finger is nowhere
	past  bool   // the gap excludes start itself
	key   []byte // nil if the gap has no end
	// exact says that key is an item. Otherwise the run has not been read that far.
	exact bool
	val   []byte
	kind  kind
}

func (f *finger) reset(r run) {
	f.close()
	*f = finger{run: r, start: f.start[:0]}
}

func (f *finger) close() {
	if f.it != nil {
		_ = f.it.Close() // Repeats an error that the last move has reported.
	}
	f.it, f.seg = nil, nil
}

func (f *finger) covers(key []byte) bool {
	order := bytes.Compare(f.start, key)
	return len(f.start) > 0 && (order < 0 || order == 0 && !f.past) && (f.key == nil || !less(f.key, key))
}

// within reports whether the finger is on an item below hi.
func (f *finger) within(hi []byte) bool { return f.exact && before(f.key, hi) }

// reach moves to the first item from lo on, if that is below hi.
func (f *finger) reach(s *Store, lo, hi []byte) error {
	for steps := 0; f.exact && steps < maxSteps && less(f.key, lo) && shared(f.key, lo) >= nearBytes; steps++ {
		if err := f.step(); err != nil {
			return err
		}
	}
	if !f.covers(lo) {
		f.start = append(f.start[:0], lo...)
		f.past, f.key, f.exact = false, f.start, false
	}
	return f.extend(s, hi)
}

// extend lengthens the gap until it ends in an item, or reaches hi.
func (f *finger) extend(s *Store, hi []byte) error {
	for !f.exact && f.key != nil && before(f.key, hi) {
		switch rest := f.run.from(f.key); {
		case len(rest) == 0:
			f.key = nil
		case less(f.key, rest[0].First):
			f.key = rest[0].First
		default:
			if err := f.seek(s, rest[0]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *finger) seek(s *Store, seg *Segment) error {
	if seg.Damaged > 0 {
		return errNotPlain
	}
	if seg != f.seg {
		f.close()
		t, err := s.cachedTable(seg)
		if err != nil {
			return err
		}
		f.it, err = t.reader.NewPointIter(context.Background(), sstable.IterOptions{FilterBlockSizeLimit: sstable.NeverUseFilterBlock})
		if err != nil {
			f.it = nil
			return err
		}
		f.seg = seg
	}
	if kv := f.it.SeekGE(f.key, 0); kv != nil {
		return f.land(kv.K.UserKey, kv.InPlaceValue(), kv.Kind())
	}
	return f.leaveSegment()
}

// step passes the item that the finger is on.
func (f *finger) step() error {
	f.start, f.past = append(f.start[:0], f.key...), true
	if kv := f.it.Next(); kv != nil {
		return f.land(kv.K.UserKey, kv.InPlaceValue(), kv.Kind())
	}
	return f.leaveSegment()
}

func (f *finger) land(key, val []byte, k kind) error {
	f.key, f.val, f.kind, f.exact = key, val, k, true
	if k != kindLive && k != kindTombstone {
		return errNotPlain
	}
	return nil
}

func (f *finger) leaveSegment() error {
	f.key, f.exact = successor(f.seg.Last), false
	return f.it.Error()
}
