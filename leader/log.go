package leader

import (
	"errors"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

const (
	// maxLogBytes of items fit in a segment of foldBlocks, which may lie anywhere.
	maxLogBytes = 96 << 10
	foldBlocks  = lsm.MaxExtents
	// minLogBlocks is the smallest log that is worth having.
	minLogBlocks = 32
	// minFreeForLog is the free metadata space below which the log takes no items. It leaves any successor room to fold them.
	minFreeForLog = 1024
	// foldAfter is how long a log stays idle before it is folded. Damage to its last record
	// would pass for a torn write, so no volume should be left to rely on that for long.
	foldAfter = 200 * time.Millisecond
	// logRetry is how long after free space had no run for a log it is looked at again.
	logRetry = time.Minute
)

// A commitLog takes the items of small transactions, which saves their members a segment each. A batch
// that has nothing else is appended to the log on the device, in the place of a commit block.
//
// The items rank above all segments. So before any other segment is added, and before any commit block
// is written, the leader folds them into a segment of its own. A new leader thus inherits a log only as
// far as its first commit. Only the commit goroutine uses it.
type commitLog struct {
	vol   *volume.Volume
	state *volume.State
	tree  *treeSpace

	// items are those in no segment, and are never changed in place. The log on the device has the first appended bytes.
	items      lsm.Batch
	appended   int
	appendedAt time.Time
	writer     volume.LogWriter
	base       uint64 // the number of the last commit block

	// plainEdits is what state.EditCount would be if only requests with items had changed the state since the last commit.
	plainEdits uint64
	// unflushed is set while a segment from fold has not been flushed.
	unflushed bool
	// declined has each member's last request that take has refused. It must refuse a stray repeat of that too.
	declined  map[format.MemberID]uint64
	notBefore time.Time
	folds     uint64
	recorded  format.AuditNumber // by the last call of record
	err       error              // the first failure of the device; nothing may be committed after it
}

// isOpen reports whether the log is likely to take items.
func (l *commitLog) isOpen() bool {
	return l.vol.Super.Features.Has(format.FeatureCommitLog) && l.state.Free[format.Meta].Blocks() >= minFreeForLog &&
		!time.Now().Before(l.notBefore)
}

// take adds the items of a member's request, and reports false if the member must write a segment instead.
func (l *commitLog) take(from format.MemberID, request uint64, items lsm.Batch) bool {
	if len(l.items)+len(items) > maxLogBytes {
		l.fold()
	}
	if request <= l.declined[from] || !l.isOpen() || !l.reserve() {
		l.declined[from] = max(l.declined[from], request)
		return false
	}
	l.items = append(l.items, items...)
	return true
}

// reserve claims the log's blocks, and those for its fold, so that neither can then fail for want of space.
func (l *commitLog) reserve() bool {
	if l.tree.log.Count == 0 && l.failed(l.tree.claimLog()) {
		return false
	}
	if l.tree.log.Count == 0 {
		l.notBefore = time.Now().Add(logRetry)
		return false
	}
	return !l.failed(l.tree.claimAtLeast(foldBlocks)) && l.tree.writable.Blocks() >= foldBlocks
}

func (l *commitLog) failed(err error) bool {
	if l.err == nil {
		l.err = err
	}
	return l.err != nil
}

// isPlain reports whether the open batch has changed the state only by requests with items.
func (l *commitLog) isPlain() bool { return l.state.EditCount() == l.plainEdits }

// isIdle reports whether the log is due to be folded because nothing is being added to it.
func (l *commitLog) isIdle() bool {
	return len(l.items) > 0 && len(l.items) == l.appended && time.Since(l.appendedAt) > foldAfter
}

// get returns an item's value, from the log or else from the segments; nil if there is none.
func (l *commitLog) get(k format.Key) ([]byte, error) {
	var overlay *lsm.Overlay
	overlay, err := overlay.With(l.items)
	if err != nil {
		return nil, err
	}
	store := lsm.NewStore(l.vol.Meta, l.vol.ID, lsm.Options{CacheBytes: 1 << 20})
	defer store.Close()
	value, found, err := overlay.Get(store, l.state.Version(), k.Bytes())
	if !found {
		return nil, err
	}
	return value, err
}

// append writes the open batch as a record, unless the log has no room. The caller flushes.
func (l *commitLog) append() (written bool, err error) {
	written, err = l.writer.Append(&l.state.Commit, l.items[l.appended:])
	if written {
		l.appended, l.appendedAt, l.plainEdits = len(l.items), time.Now(), l.state.EditCount()
	}
	return written, err
}

// restart follows a commit block that is durable, and that comes after a fold.
func (l *commitLog) restart() {
	l.writer, l.base, l.plainEdits = l.vol.NewLogWriter(&l.state.Commit), l.state.Commit.Number, l.state.EditCount()
}

// fold writes the items as the newest segment of level 0. The open batch then needs a commit block.
func (l *commitLog) fold() {
	if len(l.items) == 0 {
		return
	}
	items, err := l.items.Items()
	if l.failed(err) {
		return
	}
	store := lsm.NewStore(l.vol.Meta, l.vol.ID, lsm.Options{CacheBytes: 1})
	defer store.Close()
	seg, err := store.Write(items, foldSpace{l})
	if l.failed(err) {
		return
	}
	seg.Order = l.state.Commit.NextOrder
	l.state.Commit.NextOrder++
	l.state.PutSegment(seg)
	l.items, l.appended, l.unflushed = nil, 0, true
}

// foldSpace is the lsm.Allocator of a fold. A leader may write only within its claim.
type foldSpace struct{ *commitLog }

func (s foldSpace) NewID() (lsm.SegmentID, error) {
	s.folds++
	return lsm.SegmentID(format.FoldID(s.tree.slot.claim.Term, s.folds)), nil
}

func (s foldSpace) Alloc(blocks uint64) ([]blockdev.Extent, error) {
	if err := s.tree.claimAtLeast(blocks); err != nil {
		return nil, err
	}
	if s.tree.writable.Blocks() < blocks {
		return nil, errors.New("no metadata space is left for the log's items")
	}
	return s.tree.takeForSegment(blocks), nil
}

// Free does nothing, since the failure that it follows ends the term.
func (foldSpace) Free([]blockdev.Extent) {}
