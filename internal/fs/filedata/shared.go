package filedata

import (
	"bytes"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A node that shares a file never writes to a block that the file has. It puts the whole blocks of a write
// into new ones, and keeps the rest in memory, as fragments. Its next commit gives the file those blocks, the
// new size and a new version at once; see merge.go. So it needs no intent, and no commit before it writes.

const (
	// MinSharedWrite is the least that is worth sharing a file for. It always fills a block.
	MinSharedWrite = 2 * blockdev.BlockSize
	// spareRun is how many blocks for fragments lie together, so that the next merge reads them in few requests.
	spareRun = 1024
)

// CanShare reports whether a write to a file needs no more than new blocks, a new size and a new version.
func CanShare(o inode.Op, in *inode.Inode) bool {
	const needsMore = format.FlagTruncating | format.FlagOfflineTruncated | format.FlagFreeing | format.Protection
	return in.Type() == format.Regular && in.Nlink > 0 && in.Flags&needsMore == 0 && !in.Retention.Frozen() &&
		in.OfflineBlocks == 0 && !in.InRepos() && !o.IntentAbandoned(in.Intent) && !checksumsInDoubt(o, in)
}

// WriteShared is Write for a file that has a Holding, and that CanShare. Writes with the same
// writer are expected to follow a pattern. Where space or quota is short it returns
// sharing.ErrUnshared, since a write under the ordinary lock may need less.
func WriteShared(o inode.Op, in *inode.Inode, p []byte, offset, writer uint64) error {
	if err := in.Holding.LockBytes(o.Context(), &in.Inode, writer, offset, uint64(len(p))); err != nil {
		return err
	}
	err := writeShared(o, in, p, offset)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, node.ErrSetAside) {
		return sharing.ErrUnshared
	}
	return err
}

func writeShared(o inode.Op, in *inode.Inode, p []byte, offset uint64) error {
	end := offset + uint64(len(p))
	m, err := readMapping(o, in, offset/blockdev.BlockSize, inode.BlocksTo(end))
	if err != nil {
		return err
	}
	// The extents are from any commits since the file came to be shared, and serve only for estimates.
	// Other nodes may have filled some of these holes. The merge gives that much back.
	c := &txn.Change{Count: 1, Seen: in.Ctime, End: end, Replaced: uint64(len(m.stored)), Charged: int64(m.count(hole) * blockdev.BlockSize)}
	if err := o.ReserveBytes(in, uint64(c.Charged)); err != nil {
		return err
	}
	chargeBytes(o, in, c.Charged)

	first, last := inode.BlocksTo(offset), end/blockdev.BlockSize
	head := min(end, first*blockdev.BlockSize)
	tail := max(head, last*blockdev.BlockSize)
	if offset < head {
		c.Fragments = append(c.Fragments, txn.Fragment{Offset: offset, Data: bytes.Clone(p[:head-offset])})
	}
	if tail < end {
		c.Fragments = append(c.Fragments, txn.Fragment{Offset: tail, Data: bytes.Clone(p[tail-offset:])})
	}
	if end > in.Size && in.Holding.End <= in.Size && in.Size%blockdev.BlockSize != 0 {
		clean, err := hasZeroTail(o, in)
		if err != nil {
			return err
		}
		if !clean {
			// This has the merge zero the rest of the last block, as ZeroTail does.
			c.Fragments = append(c.Fragments, txn.Fragment{Offset: in.Size})
		}
	}
	for i := range c.Fragments {
		if err := prepareFragment(o, in, &c.Fragments[i]); err != nil {
			return err
		}
	}
	c.Extents, err = allocateShared(o, in.Holding, first, last)
	if err != nil {
		return err
	}
	for i, e := range c.Extents {
		c.Extents[i], err = o.Data.Write(p, offset, dataFile(in), e)
		if err != nil {
			return err
		}
	}
	c.Time = time.Now()
	o.Store.Heat.Changed(in.Ino, c.Time)
	return o.AddChange(c)
}

func chargeBytes(o inode.Op, in *inode.Inode, bytes int64) {
	for _, a := range in.Charge(in.Ino).Accounts {
		if a != 0 {
			o.Quota.Add(a, format.Usage{Bytes: bytes})
		}
	}
}

// prepareFragment makes sure that the merge can place a fragment. An old block that cannot be
// read should show here, where it fails the write. Later it can only fail a sync.
func prepareFragment(o inode.Op, in *inode.Inode, f *txn.Fragment) error {
	held, block := in.Holding, f.Offset/blockdev.BlockSize
	if block < inode.BlocksTo(held.Start.GetSize()) {
		if _, err := readBlock(o, in, block, func([]byte) {}); err != nil {
			return err
		}
	}
	spare, err := o.Space.Allocate(1, pool.Hint{After: held.AfterSpare, Blocks: spareRun})
	if err == nil {
		f.Spare, held.AfterSpare = spare.Start, spare.End()
	}
	return err
}

// hasZeroTail reports whether only zeros lie past a file's size in its last block, and no late write can change that.
func hasZeroTail(o inode.Op, in *inode.Inode) (bool, error) {
	clean := true
	e, err := readBlock(o, in, in.Size/blockdev.BlockSize, func(data []byte) {
		rest := data[in.Size%blockdev.BlockSize:]
		clean = bytes.Equal(rest, zeros[:len(rest)])
	})
	return clean && !o.MemberLost(e.ExposedTo), err
}

// readBlock returns the extent of one block of a file, and passes its bytes to look if it is written.
func readBlock(o inode.Op, in *inode.Inode, block uint64, look func([]byte)) (format.Extent, error) {
	e, err := extentAt(o, in, block)
	if err != nil || !isWritten(e) {
		return e, err
	}
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	data := (*buf)[:blockdev.BlockSize]
	err = o.Data.ReadExact(data, dataFile(in), e)
	if _, bad := errors.AsType[*datapath.BadBlockError](err); bad && hasChecksums(o.Store) {
		// Another sharer may have replaced the block, and it may since have been reused. Only the ordinary lock can tell, or heal.
		return e, sharing.ErrUnshared
	}
	if err == nil {
		look(data)
	}
	return e, err
}

// extentAt returns the extent, or the hole, of one block of a file.
func extentAt(o inode.Op, in *inode.Inode, block uint64) (format.Extent, error) {
	m, err := readMapping(o, in, block, block+1)
	if err != nil {
		return format.Extent{}, err
	}
	return m.extents()[0], nil
}

// allocateShared returns new blocks for those of a file from one up to another.
func allocateShared(o inode.Op, held *sharing.Holding, start, end uint64) (extents []format.Extent, err error) {
	for start < end {
		got, err := o.Space.Allocate(end-start, pool.Hint{After: held.AfterData})
		if err != nil {
			return nil, err
		}
		extents = append(extents, format.Extent{Start: start, Count: got.Count, State: format.Unwritten, At: got.Start})
		start, held.AfterData = start+got.Count, got.End()
	}
	return extents, nil
}
