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
	"github.com/scout-archive/scout/internal/node/datapath"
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
		part := clip(e, at, cut)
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

// resolveIntent takes one step in turning an abandoned intent into exposed
// extents, and has the operation run again. It needs no data space.
func resolveIntent(o inode.Op, in *inode.Inode) error {
	if !o.IntentAbandoned(in.Intent) {
		return nil
	}
	reach, last := in.Intent, in.Intent.Start == in.Intent.End
	if last {
		reach = tailOf(in)
	}
	if reach.Start < reach.End {
		m, err := Map(o, in, reach.Start, reach.End)
		if err != nil {
			return err
		}
		var pieces []format.Extent
		for _, e := range m.Extents() {
			pieces = append(pieces, splitExposed(o, in, e)...)
		}
		m.Replace(pieces)
		in.Intent.Start = m.End
	}
	if last {
		in.Intent = format.Intent{}
	}
	o.Save(in)
	return inode.ErrAgain
}

// moveExposed gives new blocks to those of the mapping's exposed pieces that a
// test accepts. The file's intent has been resolved.
func (m *Mapping) moveExposed(wanted func(format.Extent) bool) error {
	o := m.Op
	chosen := func(e format.Extent) bool { return o.MemberLost(e.ExposedTo) && wanted(e) }
	if !m.has(chosen) {
		return nil
	}
	return m.move(chosen, func(blocks uint64) (blockdev.Extent, error) {
		got, err := o.Space.Allocate(blocks, pool.Hint{})
		if errors.Is(err, syscall.ENOSPC) {
			err = inode.NeedRoom{Ino: m.File.Ino, Blocks: m.End - m.start}
		}
		return got, err
	})
}

// move gives new blocks to some pieces of a mapping of at most one read's size,
// and applies that, so that the rest of the operation sees it. Users see no change.
func (m *Mapping) move(chosen func(format.Extent) bool, allocate func(blocks uint64) (blockdev.Extent, error)) error {
	o := m.Op
	var pieces, moved []format.Extent
	for _, e := range m.Extents() {
		if !chosen(e) {
			pieces = append(pieces, e)
			continue
		}
		for rest := e; rest.Count > 0; {
			to, err := allocate(rest.Count)
			if err == nil && isWritten(e) {
				err = copyBlocks(o, rest.At, to)
			}
			if err != nil {
				return err
			}
			pieces = append(pieces, format.Extent{Start: rest.Start, Count: to.Count, State: e.State, At: to.Start})
			rest = clip(rest, rest.Start+to.Count, rest.End())
		}
		moved = append(moved, e)
	}
	for _, e := range moved {
		Free(o, m.File, e)
	}
	m.Replace(pieces)
	o.Save(m.File)
	o.Apply()
	return nil
}

func copyBlocks(o inode.Op, from blockdev.BlockNo, to blockdev.Extent) error {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	data := (*buf)[:to.Count*blockdev.BlockSize]
	if err := o.Data.Read(data, from, datapath.Exact); err != nil {
		return err
	}
	return o.Data.WriteMoved(data, to.Start)
}

// needMove needs blocks moved before they are read.
type needMove struct {
	ino format.Ino
	// block is one of them. All in the same aligned MiB of the file go together.
	block uint64
}

// requireUnexposed returns a need if a reader must wait for some of the mapping to be moved.
func (m *Mapping) requireUnexposed() error {
	if !m.Op.AnyMemberLost() {
		return nil
	}
	for _, e := range m.Extents() {
		if !exposedToReaders(m.Op, m.File, e) {
			continue
		}
		if m.Op.MemberLost(e.ExposedTo) {
			return needMove{m.File.Ino, e.Start}
		}
		return needMove{m.File.Ino, max(e.Start, m.File.Intent.Start)}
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
		m, err := Map(o, in, start, start+window)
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
	// the old blocks, and could come to differ from what has been read.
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
