package posix

import (
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A write that has left a node cannot be called back, and may arrive long after
// the node has been lost. If it goes to a new block, that does no harm: the block
// is in the node's pool, which stays out of use. If it goes to a block that a file
// has, others must be able to tell; exposed.go says what they do then. So:
//
//	A node writes to a file's block only under an intent in the file's inode,
//	and no commit gives the block to the file without that intent.
//
// An intent can come to cover more in three ways. The node commits it before it
// writes, gives the file new blocks in the same operation, or has yet to commit
// the file at all. It can cover less at any time, since a commit first waits for
// all the writes that came before it.

const (
	// An intent's range grows from the first of these sizes. It stops growing at
	// the second for a writer that goes forward, and follows that writer instead.
	minIntentBlocks = 8 << 20 / blockSize
	maxIntentBlocks = 256 << 20 / blockSize
	// smallFileBlocks is the most that it is cheaper to move than to wait for a commit.
	smallFileBlocks = 16
)

// prepareWrite comes before a write, from an offset, to a mapping's blocks. It
// may move blocks, so it returns the mapping to use.
func (o op) prepareWrite(m *mapping, offset uint64) (*mapping, error) {
	in := m.in
	var inPlace, overwrites bool
	for _, e := range m.pieces() {
		overwrites = overwrites || offset < in.Size && isWritten(e)
		inPlace = inPlace || overwrites || e.State == format.Unwritten
	}
	// Whatever grows the file writes to the rest of its last block, if only zeros.
	growsTail := in.Size%blockSize != 0 && offset >= in.Size
	if !inPlace && !growsTail {
		return m, nil
	}
	if inPlace {
		if err := o.prepareInPlace(m, overwrites); err != nil {
			return nil, err
		}
	}
	if growsTail {
		if err := o.prepareTail(in); err != nil {
			return nil, err
		}
	}
	return o.mapping(in, m.start, m.end)
}

// prepareInPlace lets the operation write to the blocks that a file has in a
// mapping's range. With overwrites, it will change bytes of the file's contents.
// The operation has written nothing yet, and the mapping is out of date afterwards.
func (o op) prepareInPlace(m *mapping, overwrites bool) error {
	in := m.in
	if err := m.moveExposed(onDevice); err != nil {
		return err
	}
	intent := o.Renew(in.Intent)
	needsVersion := overwrites && !o.Marked(in.ino)
	if intent.Covers(m.start, m.end) {
		in.Intent = intent
		if needsVersion {
			return o.prepareOverwrite(in)
		}
		return nil
	}
	if !needsVersion && max(m.end, blocksTo(in.Size)) <= smallFileBlocks {
		whole := intent
		whole.Start, whole.End = 0, smallFileBlocks
		moved, err := o.coverByMoving(in, whole, 0, smallFileBlocks)
		if moved || err != nil {
			return err
		}
	}
	in.Intent = widen(intent, m.start, m.end)
	if !needsVersion {
		return o.recordIntent(in)
	}
	// One commit serves for this and for prepareOverwrite.
	if err := o.contentsChanged(in, time.Now()); err != nil {
		return err
	}
	return o.commitIntent()
}

// prepareTail lets the operation write between a file's size and the end of its
// last block. The operation has written nothing yet.
func (o op) prepareTail(in *inode) error {
	if in.Size%blockSize == 0 {
		return nil
	}
	last := in.Size / blockSize
	m, err := o.mapping(in, last, last+1)
	if err != nil || !isWritten(m.pieces()[0]) {
		return err
	}
	if err := m.moveExposed(isWritten); err != nil {
		return err
	}
	intent := o.Renew(in.Intent)
	if intent.Tail || intent.Covers(last, last+1) {
		in.Intent = intent
		return nil
	}
	intent.Tail = true
	moved, err := o.coverByMoving(in, intent, last, last+1)
	if moved || err != nil {
		return err
	}
	in.Intent = intent
	return o.recordIntent(in)
}

// coverNewTail follows a write that has given a file a new last block. It spares the next append a move.
func (o op) coverNewTail(in *inode) {
	if in.Size%blockSize != 0 {
		in.Intent = o.Renew(in.Intent)
		in.Intent.Tail = true
	}
}

// coverByMoving gives a file an intent with no commit, by moving the blocks that
// the intent adds. It reports false, and leaves the file as it was, if space
// is scarce or a block cannot be read.
func (o op) coverByMoving(in *inode, intent format.Intent, start, end uint64) (bool, error) {
	m, err := o.mapping(in, start, end)
	if err != nil {
		return false, err
	}
	space, ok, err := o.AllocateIfPlenty(m.count(format.Written) + m.count(format.Unwritten))
	if !ok {
		return false, err
	}
	before, at := in.Intent, space.Start
	in.Intent = intent
	err = m.move(onDevice, func(blocks uint64) (blockdev.Extent, error) {
		next := blockdev.Extent{Start: at, Count: blocks}
		at = next.End()
		return next, nil
	})
	if err != nil {
		// A bad block need not fail the write, which may be about to replace it.
		in.Intent = before
		o.Free(in.ino, space, 0)
	}
	return err == nil, nil
}

// recordIntent makes sure that no commit has the file without its intent.
func (o op) recordIntent(in *inode) error {
	o.store(in)
	// This comes first, or the file's first commit could begin in between.
	o.Apply()
	if o.Uncommitted(inodeKey(in.ino)) {
		return nil
	}
	return o.commitIntent()
}

// commitIntent makes the intent of a stored inode durable. No caller can interrupt
// that, because the next operation would find the intent and take it to be durable.
func (o op) commitIntent() error {
	o.Apply()
	return o.fs.node.Sync(o.fs.node.Context())
}

// widen returns an intent that covers some blocks, and enough around them that
// a writer needs few commits: a handful to cover a whole file, however it writes.
func widen(i format.Intent, start, end uint64) format.Intent {
	span := i.End - i.Start
	switch forward := i.Start <= start && start <= i.End; {
	case span == 0:
		i.Start, i.End = start, max(end, start+minIntentBlocks)
	case forward && 4*span >= maxIntentBlocks:
		i.Start, i.End = start, start+maxIntentBlocks
	case start < i.Start:
		i.Start, i.End = start-min(start, 3*span), max(i.End, end)
	default:
		i.End = end + 3*span
	}
	i.End = min(i.End, format.MaxFileBlocks)
	return i
}
