package filedata

import (
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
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
//
// Without the rule, the next holder of the lock would read such a block, or write it
// and sync, and the late write would then change what it had seen, under the same version.

const (
	// An intent's range grows from the first of these sizes. It stops growing at
	// the second for a writer that goes forward, and follows that writer instead.
	minIntentBlocks = 8 << 20 / blockdev.BlockSize
	maxIntentBlocks = 256 << 20 / blockdev.BlockSize
	// smallFileBlocks is the most that it is cheaper to move than to wait for a commit.
	smallFileBlocks = 16
)

// prepareWrite comes before a write, from an offset, to a mapping's blocks. It
// may move blocks, so it returns the mapping to use.
func prepareWrite(o inode.Op, m *mapping, offset uint64) (*mapping, error) {
	in := m.file
	var inPlace, overwrites bool
	for _, e := range m.extents() {
		overwrites = overwrites || offset < in.Size && isWritten(e)
		inPlace = inPlace || overwrites || e.State == format.Unwritten
	}
	// Whatever grows the file writes to the rest of its last block, if only zeros.
	growsTail := in.Size%blockdev.BlockSize != 0 && offset >= in.Size
	if !inPlace && !growsTail {
		return m, nil
	}
	if inPlace {
		if err := prepareInPlace(o, m, overwrites); err != nil {
			return nil, err
		}
	}
	if growsTail {
		if err := PrepareTail(o, in); err != nil {
			return nil, err
		}
	}
	return readMapping(o, in, m.start, m.end)
}

// prepareInPlace lets the operation write to the blocks that a file has in a
// mapping's range. With overwrites, it will change bytes of the file's contents.
// The operation has written nothing yet, and the mapping is out of date afterwards.
func prepareInPlace(o inode.Op, m *mapping, overwrites bool) error {
	in := m.file
	if err := m.moveExposed(onDevice); err != nil {
		return err
	}
	intent := o.RenewIntent(in.Intent)
	o.NoteOverwrite()
	if hasChecksums(o.Store) {
		in.Flags |= format.FlagOverwritten
	}
	needsVersion := overwrites && !o.VersionUnseen(in.Ino)
	if intent.Covers(m.start, m.end) {
		in.Intent = intent
		if needsVersion {
			return prepareOverwrite(o, in)
		}
		return nil
	}
	if !needsVersion && max(m.end, inode.BlocksTo(in.Size)) <= smallFileBlocks {
		whole := intent
		whole.Start, whole.End = 0, smallFileBlocks
		moved, err := coverByMoving(o, in, whole, 0, smallFileBlocks)
		if moved || err != nil {
			return err
		}
	}
	in.Intent = widen(intent, m.start, m.end)
	if !needsVersion {
		return recordIntent(o, in)
	}
	// One commit serves for this and for prepareOverwrite.
	if err := o.SaveNewContents(in, time.Now()); err != nil {
		return err
	}
	return commitIntent(o)
}

// PrepareTail lets the operation write between a file's size and the end of its
// last block. The operation has written nothing yet.
func PrepareTail(o inode.Op, in *inode.Inode) error {
	if in.Size%blockdev.BlockSize == 0 {
		return nil
	}
	last := in.Size / blockdev.BlockSize
	m, err := readMapping(o, in, last, last+1)
	if err != nil || !isWritten(m.extents()[0]) {
		return err
	}
	if err := m.moveExposed(isWritten); err != nil {
		return err
	}
	intent := renewTail(o, in)
	if intent.Tail || intent.Covers(last, last+1) {
		in.Intent = intent
		return nil
	}
	intent.Tail = true
	moved, err := coverByMoving(o, in, intent, last, last+1)
	if moved || err != nil {
		return err
	}
	in.Intent = intent
	return recordIntent(o, in)
}

// renewTail returns what a write to a file's tail may rely on of its intent. It takes no range into a later
// generation. Appends would otherwise keep that in force for good, and a crash would leave it unsettled.
func renewTail(o inode.Op, in *inode.Inode) format.Intent {
	intent := o.RenewIntent(in.Intent)
	if intent.Generation != in.Intent.Generation {
		intent.Start, intent.End = 0, 0
	}
	return intent
}

// coverNewTail follows a write that has given a file a new last block. It spares the next append a move.
func coverNewTail(o inode.Op, in *inode.Inode) {
	if in.Size%blockdev.BlockSize != 0 {
		in.Intent = renewTail(o, in)
		in.Intent.Tail = true
	}
}

// coverByMoving gives a file an intent with no commit, by moving the blocks that
// the intent adds. It reports false, and leaves the file as it was, if space
// is scarce or a block cannot be read.
func coverByMoving(o inode.Op, in *inode.Inode, intent format.Intent, start, end uint64) (bool, error) {
	m, err := readMapping(o, in, start, end)
	if err != nil {
		return false, err
	}
	space, ok, err := o.Space.AllocateIfPlenty(m.count(format.Written) + m.count(format.Unwritten))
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
		o.Space.Free(in.Ino, space, 0)
	}
	return err == nil, nil
}

// recordIntent makes sure that no commit has the file without its intent.
func recordIntent(o inode.Op, in *inode.Inode) error {
	o.Save(in)
	// This comes first, or the file's first commit could begin in between.
	o.Apply()
	if o.Uncommitted(inode.Key(in.Ino)) {
		return nil
	}
	return commitIntent(o)
}

// commitIntent makes the intent of a stored inode durable. No caller can interrupt
// that, because the next operation would find the intent and take it to be durable.
func commitIntent(o inode.Op) error {
	o.Apply()
	return o.Store.Node.Commits.Sync(o.Store.Node.Context())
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
