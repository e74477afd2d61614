package txn

import (
	"cmp"
	"slices"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Change is what one operation has done to an inode that its node shares with others, and
// so cannot write. The commit merges it into the inode; see package sharing.
type Change struct {
	// Count is how many names were made, or 1 for a write.
	Count uint64
	// Time is when the change was made. Seen is the ctime of an earlier change, as the node then had it.
	Time, Seen time.Time
	// Links is how many subdirectories a directory has gained.
	Links uint32

	// End is where a write to a file ended.
	End uint64
	// Extents are new blocks that hold the whole blocks of the write, and Fragments the rest.
	Extents   []format.Extent
	Fragments []Fragment
	// Replaced is about how many extents the write replaces.
	Replaced uint64
	// Charged is the bytes that have been counted toward the file's quotas.
	Charged int64
}

// A Fragment is bytes within one block of a file, whose other bytes may be another node's to write.
type Fragment struct {
	Offset uint64
	Data   []byte
	// Spare is a new block for the merge, which therefore cannot run out of space.
	Spare blockdev.BlockNo
}

// AddChange records a change to a shared inode.
func (t *Txn) AddChange(ino format.Ino, c *Change) {
	if t.Changes == nil {
		t.Changes = map[format.Ino][]Change{}
	}
	t.Changes[ino] = append(t.Changes[ino], *c)
	const itemBytes = format.KeySize + 16
	// Counting these as well keeps a transaction to maxExtents freed, and its fragments to 16 MiB.
	t.Bytes += uint64(1+len(c.Extents)+len(c.Fragments))*itemBytes + c.Replaced*(maxBytes/maxExtents)
	for _, e := range c.Extents {
		t.Bytes += uint64(len(e.Checksums))
	}
	for _, f := range c.Fragments {
		t.Bytes += uint64(len(f.Data)) / 4
	}
}

// AddMerged takes over the freed blocks and the sequence number of the transaction that has merged t's changes.
// It joins blocks that lie end to end, as those of fragments do.
func (t *Txn) AddMerged(merged *Txn) {
	t.LastSeq = max(t.LastSeq, merged.LastSeq)
	slices.SortFunc(merged.Freed, func(a, b *leaderpb.Freed) int { return cmp.Compare(a.GetExtent().GetStart(), b.GetExtent().GetStart()) })
	for _, f := range merged.Freed {
		t.addFreed(f)
	}
}
