package check

import (
	"bytes"
	"maps"
	"slices"

	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A draft is the volume as the repair so far would leave it. It starts as the last
// commit. Changes to the state stay in memory and new segments go to a temporary
// file, so the device is not written until the draft is committed.
type draft struct {
	errs    *firstError
	super   *format.Super
	scratch *scratch
	store   *lsm.Store // on scratch

	state   *volume.State // nil if the tree cannot be read
	nodes   extent.Set    // the blocks of the tree's live nodes
	vacated extent.Set    // the blocks of the segments that the draft has replaced
	version *lsm.Version  // the items as the round began
	edits   edits
	number  uint64 // the next of the repair's own batch of numbers
}

func newDraft(v *volume.Volume, errs *firstError) *draft {
	d := &draft{errs: errs, super: &v.Super, scratch: &scratch{Device: markingDevice{v.Meta}}}
	d.store = lsm.NewStore(d.scratch, v.ID, lsm.Options{CacheBytes: 32 << 20})
	return d
}

func (d *draft) close() {
	d.store.Close()
	d.scratch.discard()
}

// manifest reads the whole manifest into memory. Unlike State.Version, the result outlasts
// changes, and keeps segments apart that overlap in a level.
func (d *draft) manifest() *lsm.Version {
	segments := d.state.Segments()
	d.treeFailed()
	return lsm.NewVersion(segments)
}

// treeFailed ends the run if the tree could not be read or changed, and reports whether the run has ended.
func (d *draft) treeFailed() bool {
	return d.errs.stopIfUnread(d.state.Err()) || d.errs.failed(d.state.Err())
}

// edits are the items that this round's fixes have written, by key.
type edits map[string]lsm.Item

// scan shows fn the items from first to the end of its type, as the round began, until fn returns false.
func (d *draft) scan(first format.Key, fn func(format.Key, []byte) bool) {
	d.errs.failed(d.store.Scan(d.version, first.Bytes(), first.EndOfType().Above(), func(key, value []byte) bool {
		k, err := format.ParseKey(key)
		return err != nil || fn(k, value)
	}))
}

// get sees this round's edits.
func (d *draft) get(k format.Key) ([]byte, bool) {
	key := k.Bytes()
	if item, ok := d.edits[string(key)]; ok {
		return item.Value, !item.Deleted
	}
	value, ok, err := d.store.Get(d.version, key)
	return value, !d.errs.failed(err) && ok
}

func (d *draft) has(k format.Key) bool {
	_, ok := d.get(k)
	return ok
}

func (d *draft) edit(item lsm.Item)             { d.edits[string(item.Key)] = item }
func (d *draft) put(k format.Key, value []byte) { d.edit(lsm.Item{Key: k.Bytes(), Value: value}) }
func (d *draft) drop(k format.Key)              { d.edit(lsm.Item{Key: k.Bytes(), Deleted: true}) }

// saveEdits makes the round's edits the newest segment of the draft.
func (d *draft) saveEdits() {
	items := slices.SortedFunc(maps.Values(d.edits), func(a, b lsm.Item) int { return bytes.Compare(a.Key, b.Key) })
	d.edits = nil
	if len(items) > 0 {
		d.addToDraft(items, 0, d.nextOrder())
	}
}

func (d *draft) addToDraft(items []lsm.Item, level int, order uint64) {
	// Pieces are of a size that fits in fragmented free space.
	const pieceBytes = 1 << 20
	for len(items) > 0 {
		n := 0
		for size := 0; n < len(items) && size < pieceBytes; n++ {
			size += len(items[n].Key) + len(items[n].Value)
		}
		seg, err := d.store.Write(items[:n], d.scratch)
		if d.errs.failed(err) {
			return
		}
		seg.Level, seg.Order, items = level, order, items[n:]
		d.state.PutSegment(seg)
	}
}

func (d *draft) nextOrder() uint64 {
	d.state.Commit.NextOrder++
	return d.state.Commit.NextOrder - 1
}

func (d *draft) nextSeq() format.Seq {
	d.state.Commit.LastSeq++
	return d.state.Commit.LastSeq
}

// useNumber moves the volume's counter past n, by whole batches.
func (d *draft) useNumber(n uint64) {
	next := &d.state.Commit.NextNumber
	*next = max(*next, (n/volume.NumberBatch+1)*volume.NumberBatch)
}

// newNumber draws on a batch of the repair's own, as a node would.
func (d *draft) newNumber() uint64 {
	if d.number%volume.NumberBatch == 0 {
		d.number = d.state.Commit.NextNumber
		d.useNumber(d.number)
	}
	d.number++
	return d.number - 1
}
