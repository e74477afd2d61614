package filedata

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A block is exposed if a lost member had an intent to write to it, since that
// write may yet arrive. No one reads or writes such a block for long: whoever
// needs it first copies it to a new one. The old block is withheld from use until
// the member is known to have stopped. A block that no one needs costs nothing.
//
// Before anything else changes the file, the lost member's intent is turned into
// a field of each extent that it reaches. That frees the inode for the next
// writer's intent, and records which blocks are still to be moved. The contents
// are whatever the blocks held when they were moved. They keep their data
// version, which the lost member committed and no one has read since.

// errCannotMove is for a reader that must not read exposed blocks where they are.
var errCannotMove = fmt.Errorf(
	"a lost node may still write to the file, and there is no room to move its blocks; make room, or run scoutctl fence once that node is off: %w",
	syscall.ENOSPC)

// exposedToReaders reports whether a late write could change the file's bytes in
// an extent. One to the tail cannot: it repeats the bytes that lie below the size.
func exposedToReaders(o inode.Op, in *inode.Inode, e format.Extent) bool {
	return isWritten(e) && (o.MemberLost(e.ExposedTo) || in.Intent.Overlaps(e.Start, e.End()) && o.IntentAbandoned(in.Intent))
}

// splitExposed cuts an extent where the reach of its file's abandoned intent
// begins and ends, and names the lost member in the parts within.
func splitExposed(o inode.Op, in *inode.Inode, e format.Extent) []format.Extent {
	if !onDevice(e) || o.MemberLost(e.ExposedTo) {
		return []format.Extent{e}
	}
	tail := tailOf(in)
	cuts := []uint64{in.Intent.Start, in.Intent.End, tail.Start, tail.End, e.End()}
	slices.Sort(cuts)
	var parts []format.Extent
	at := e.Start
	for _, cut := range cuts {
		if cut <= at || cut > e.End() {
			continue
		}
		part := e.Clip(at, cut)
		if in.Intent.Covers(at, cut) || tail.Covers(at, cut) {
			part.ExposedTo = in.Intent.Member
		}
		parts = append(parts, part)
		at = cut
	}
	return parts
}

// tailOf returns the tail of a file's intent as a range of blocks, which may be empty.
func tailOf(in *inode.Inode) format.Intent {
	if !in.Intent.Tail {
		return format.Intent{}
	}
	return format.Intent{Start: in.Size / blockdev.BlockSize, End: inode.BlocksTo(in.Size)}
}

// resolveIntent takes one step in turning an abandoned intent into exposed extents, and an
// interrupted one into unsettled extents, and has the operation run again. It needs no data space.
//
// It must come before any change to the file's extents or size. An inode has one intent, which
// the next writer replaces, and its tail is found from the size. Either change would lose the
// only record of where the late write can land. Each step shortens the intent in the
// operation that marks the extents, so every commit has each block in one or the other.
func resolveIntent(o inode.Op, in *inode.Inode) error {
	abandoned, inDoubt := o.IntentAbandoned(in.Intent), checksumsInDoubt(o, in)
	if !abandoned && !inDoubt {
		return nil
	}
	reach, last := in.Intent, in.Intent.Start == in.Intent.End
	if last {
		reach = tailOf(in)
	}
	if reach.Start < reach.End {
		m, err := readMapping(o, in, reach.Start, reach.End)
		if err != nil {
			return err
		}
		var extents []format.Extent
		for _, e := range m.extents() {
			if inDoubt {
				e = unsettle(e)
			}
			if abandoned {
				extents = append(extents, splitExposed(o, in, e)...)
			} else {
				extents = append(extents, e)
			}
		}
		m.replace(extents)
		in.Intent.Start = m.end
	}
	if last {
		in.Intent = format.Intent{}
	}
	o.Save(in)
	return inode.ErrAgain
}

// moveExposed gives new blocks to those of the mapping's exposed extents that a
// test accepts. The file's intent has been resolved.
func (m *mapping) moveExposed(wanted func(format.Extent) bool) error {
	o := m.op
	chosen := func(e format.Extent) bool { return o.MemberLost(e.ExposedTo) && wanted(e) }
	if !m.has(chosen) {
		return nil
	}
	return m.move(chosen, func(blocks uint64) (blockdev.Extent, error) {
		got, err := o.Space.Allocate(blocks, pool.Hint{})
		if errors.Is(err, syscall.ENOSPC) {
			err = inode.NeedRoom{Ino: m.file.Ino, Blocks: m.end - m.start}
		}
		return got, err
	})
}

// move gives new blocks to some extents of a mapping of at most one read's size,
// and applies that, so that the rest of the operation sees it. Users see no change.
func (m *mapping) move(chosen func(format.Extent) bool, allocate func(blocks uint64) (blockdev.Extent, error)) error {
	o := m.op
	var extents, moved []format.Extent
	for _, e := range m.extents() {
		if !chosen(e) {
			extents = append(extents, e)
			continue
		}
		for rest := e; rest.Count > 0; {
			to, err := allocate(rest.Count)
			placed := format.Extent{Start: rest.Start, Count: to.Count, State: e.State, At: to.Start}
			if err == nil && isWritten(e) {
				placed, err = o.Data.Move(dataFile(m.file), rest.Clip(0, placed.End()), to.Start)
			}
			if err != nil {
				return err
			}
			extents = append(extents, placed)
			rest = rest.Clip(rest.Start+to.Count, rest.End())
		}
		moved = append(moved, e)
	}
	for _, e := range moved {
		freeBlocks(o, m.file, e)
	}
	m.replace(extents)
	o.Save(m.file)
	o.Apply()
	return nil
}

// needMove needs blocks moved before they are read.
type needMove struct {
	ino format.Ino
	// block is one of them. All in the same aligned MiB of the file go together.
	block uint64
}

// requireUnexposed returns a need if a reader must wait for some of the mapping to be moved.
func (m *mapping) requireUnexposed() error {
	if !m.op.AnyMemberLost() {
		return nil
	}
	for _, e := range m.extents() {
		if !exposedToReaders(m.op, m.file, e) {
			continue
		}
		if m.op.MemberLost(e.ExposedTo) {
			return needMove{m.file.Ino, e.Start}
		}
		return needMove{m.file.Ino, max(e.Start, m.file.Intent.Start)}
	}
	return nil
}

func (needMove) Error() string { return "a lost node may still write to the file" }

// Await does not wait for the agent to make room: the agent may be the reader.
func (n needMove) Await(ctx context.Context, s *inode.Store, _ node.Kind) error {
	if err := requireRoomToMove(ctx, s); err != nil {
		return err
	}
	const window = inode.MaxIO / blockdev.BlockSize
	start := n.block - n.block%window
	err := s.Do(ctx, node.Adding, func(o inode.Op) error {
		in, err := o.LoadFile(n.ino, lock.Write)
		if err != nil {
			return err
		}
		if err := resolveIntent(o, in); err != nil {
			return err
		}
		m, err := readMapping(o, in, start, start+window)
		if err != nil {
			return err
		}
		err = m.moveExposed(isWritten)
		if _, full := errors.AsType[inode.NeedRoom](err); full {
			return syscall.ENOSPC
		}
		return err
	})
	if errors.Is(err, syscall.ENOSPC) {
		return errCannotMove
	}
	if err != nil {
		return err
	}
	// If this node crashed with the move uncommitted, the file would be back on
	// the old blocks, and the late write could make it differ from what has been read.
	return s.Node.Commits.Sync(ctx)
}

// requireRoomToMove spares each read of a full device a write lock, and a commit on every node.
func requireRoomToMove(ctx context.Context, s *inode.Store) error {
	reserve, err := s.Node.StagingReserve(ctx)
	if err != nil {
		return err
	}
	_, data, err := s.Node.Usage(ctx)
	if err == nil && data.GetFree() <= reserve {
		return errCannotMove
	}
	return err
}
