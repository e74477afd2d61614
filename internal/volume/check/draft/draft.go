// Package draft holds a volume as a check reads it and as a repair would leave it.
//
// A Draft starts as the volume's last commit. The checks look items up in it, and a Fixer
// changes it, a round at a time. It lives in memory and in a temporary file: only
// Draft.WriteSegments writes to the device, and then only to free space.
//
// No lookup returns an error. The first failure goes to a FirstError, and ends the run.
package draft

import (
	"bytes"
	"maps"
	"slices"

	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A Draft is the volume as the repair so far would leave it. It starts as the last
// commit. Changes to the state stay in memory and new segments go to a temporary
// file, so the device is not written until the draft is committed.
type Draft struct {
	errs    *FirstError
	Super   *format.Super
	scratch *scratch
	Store   *lsm.Store // on scratch

	State   *volume.State // nil if the tree cannot be read
	Nodes   extent.Set    // the blocks of the tree's live nodes
	Vacated extent.Set    // the blocks of the segments that the draft has replaced
	Version *lsm.Version  // the items as the round began
	edits   edits
	number  uint64 // the next of the repair's own batch of numbers
}

// New returns the draft of a volume, with no State yet. It reports failures to errs.
func New(v *volume.Volume, errs *FirstError) *Draft {
	d := &Draft{errs: errs, Super: &v.Super, scratch: &scratch{Device: MarkingDevice{v.Meta}}}
	d.Store = lsm.NewStore(d.scratch, v.ID, lsm.Options{CacheBytes: 32 << 20})
	return d
}

// Close discards the draft.
func (d *Draft) Close() {
	d.Store.Close()
	d.scratch.discard()
}

// Manifest reads the whole manifest into memory. Unlike State.Version, the result outlasts
// changes, and keeps segments apart that overlap in a level.
func (d *Draft) Manifest() *lsm.Version {
	segments := d.State.Segments()
	d.TreeFailed()
	return lsm.NewVersion(segments)
}

// TreeFailed ends the run if the tree could not be read or changed, and reports whether the run has ended.
func (d *Draft) TreeFailed() bool {
	return d.errs.StopIfUnread(d.State.Err()) || d.errs.Failed(d.State.Err())
}

// edits are the items that this round's fixes have written, by key.
type edits map[string]lsm.Item

// Scan shows fn the items from first to the end of its type, as the round began, until fn returns false.
func (d *Draft) Scan(first format.Key, fn func(format.Key, []byte) bool) {
	d.errs.Failed(d.Store.Scan(d.Version, first.Bytes(), first.EndOfType().Above(), func(key, value []byte) bool {
		k, err := format.ParseKey(key)
		return err != nil || fn(k, value)
	}))
}

// Get sees this round's edits.
func (d *Draft) Get(k format.Key) ([]byte, bool) {
	key := k.Bytes()
	if item, ok := d.edits[string(key)]; ok {
		return item.Value, !item.Deleted
	}
	value, ok, err := d.Store.Get(d.Version, key)
	return value, !d.errs.Failed(err) && ok
}

// Has reports whether Get would find an item.
func (d *Draft) Has(k format.Key) bool {
	_, ok := d.Get(k)
	return ok
}

// Edit writes or deletes an item, whatever the form of its key. Like Put and Drop, it is for use within Fixer.Round.
func (d *Draft) Edit(item lsm.Item) { d.edits[string(item.Key)] = item }

// Put writes an item.
func (d *Draft) Put(k format.Key, value []byte) { d.Edit(lsm.Item{Key: k.Bytes(), Value: value}) }

// Drop deletes an item.
func (d *Draft) Drop(k format.Key) { d.Edit(lsm.Item{Key: k.Bytes(), Deleted: true}) }

// saveEdits makes the round's edits the newest segment of the draft.
func (d *Draft) saveEdits() {
	items := slices.SortedFunc(maps.Values(d.edits), func(a, b lsm.Item) int { return bytes.Compare(a.Key, b.Key) })
	d.edits = nil
	if len(items) > 0 {
		d.Add(items, 0, d.NextOrder())
	}
}

// Add makes sorted items part of the draft, as segments of a level and an order.
func (d *Draft) Add(items []lsm.Item, level int, order uint64) {
	// Pieces are of a size that fits in fragmented free space.
	const pieceBytes = 1 << 20
	for len(items) > 0 {
		n := 0
		for size := 0; n < len(items) && size < pieceBytes; n++ {
			size += len(items[n].Key) + len(items[n].Value)
		}
		seg, err := d.Store.Write(items[:n], d.scratch)
		if d.errs.Failed(err) {
			return
		}
		seg.Level, seg.Order, items = level, order, items[n:]
		d.State.PutSegment(seg)
	}
}

// NextOrder takes the order of a new run in level 0.
func (d *Draft) NextOrder() uint64 {
	d.State.Commit.NextOrder++
	return d.State.Commit.NextOrder - 1
}

// NextSeq takes a new place in the indexes of changes.
func (d *Draft) NextSeq() format.Seq {
	d.State.Commit.LastSeq++
	return d.State.Commit.LastSeq
}

// UseNumber moves the volume's counter past n, by whole batches.
func (d *Draft) UseNumber(n uint64) {
	next := &d.State.Commit.NextNumber
	*next = max(*next, (n/volume.NumberBatch+1)*volume.NumberBatch)
}

// NewNumber draws on a batch of the repair's own, as a node would.
func (d *Draft) NewNumber() uint64 {
	if d.number%volume.NumberBatch == 0 {
		d.number = d.State.Commit.NextNumber
		d.UseNumber(d.number)
	}
	d.number++
	return d.number - 1
}
