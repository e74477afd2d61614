package filedata

import (
	"errors"
	"os"
	"sync"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Reservation is the room to write back the pages of one file that a mapping could dirty.
//
// FUSE asks nothing before a store, and drops a page whose write-back fails. The
// last moment at which a program can be made to wait, or be told, is the read that
// fills the page. So that read sets aside a block for each hole. The file does not
// get the block unless the page is written back, so reading leaves it sparse.
//
// A Reservation is safe for concurrent use, and its methods never wait.
type Reservation struct {
	node  *node.Node
	space pool.SetAside

	mu sync.Mutex
	// covered is the blocks of the file, by their place in it, for which there is space.
	covered extent.Set
	// Each Renew retires the blocks that were covered. Their space is kept until they are released. Both are running totals.
	retired, released uint64
	// adding is the blocks that are being set aside, and are not yet covered.
	adding uint64
}

// NewReservation returns an empty Reservation.
func NewReservation(n *node.Node) *Reservation { return &Reservation{node: n} }

// Bytes returns how much of the file is covered.
func (r *Reservation) Bytes() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.covered.Blocks() * blockdev.BlockSize
}

// HoldsSpace reports whether any is set aside, if only for pages that are being dropped.
func (r *Reservation) HoldsSpace() bool { return !r.node.Pool.IsEmpty(&r.space) }

// Renew starts afresh for later reads. Call dropped once the pages from all earlier reads have gone, to free their space.
func (r *Reservation) Renew() (dropped func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.retired += r.covered.Blocks()
	r.covered = extent.Set{}
	retired := r.retired
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.released = max(r.released, retired)
		r.trim()
	}
}

func (r *Reservation) trim() {
	r.node.Pool.Trim(&r.space, r.covered.Blocks()+r.retired-r.released+r.adding)
}

func inFile(start, end uint64) blockdev.Extent {
	return blockdev.Extent{Start: blockdev.BlockNo(start), Count: end - start}
}

// written notes that the file now has blocks of its own for some bytes.
func (r *Reservation) written(offset, length uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.covered.Remove(inFile(offset/blockdev.BlockSize, inode.BlocksTo(offset+length)))
	r.trim()
}

// runAs has a read run again as an operation that may write.
type runAs node.Kind

func (runAs) Error() string { return "the read must prepare for write-back" }

// cover sets space aside for the pages that hold some bytes of a write-locked file.
func (r *Reservation) cover(o inode.Op, in *inode.Inode, offset, length uint64) error {
	if err := dropForeignIntent(o, in); err != nil {
		return err
	}
	// A page may be larger than a block. The file can grow over the rest of its last one.
	perPage := uint64(os.Getpagesize()) / blockdev.BlockSize
	start, end := offset/blockdev.BlockSize, (inode.BlocksTo(offset+length)+perPage-1)/perPage*perPage
	m, err := readMapping(o, in, start, end)
	if err != nil {
		return err
	}
	missing, blocks := r.uncovered(m)
	if blocks == 0 {
		return nil
	}
	if o.Kind() != node.Adding {
		return runAs(node.Adding)
	}
	// Write-back is exempt from quotas, so what it could add counts from here on.
	if err := o.ReserveBytes(in, blocks*blockdev.BlockSize); err != nil {
		return err
	}
	// A trim may come between the next two steps.
	r.mu.Lock()
	r.adding += blocks
	r.mu.Unlock()
	err = o.Space.SetAside(&r.space, blocks, in.Charge(in.Ino).Accounts)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.covered.AddAll(missing)
	}
	r.adding -= blocks
	r.trim()
	if errors.Is(err, syscall.ENOSPC) {
		return inode.NeedRoom{Ino: in.Ino, Blocks: blocks}
	}
	return err
}

// dropForeignIntent takes away the intent of a member that gave up the file's lock, and so has
// no write in flight. If that member were lost later, write-back would have to move the blocks.
func dropForeignIntent(o inode.Op, in *inode.Inode) error {
	if in.Intent.Member == 0 || in.Intent.Member == o.Store.Node.ID() || o.IntentAbandoned(in.Intent) || checksumsInDoubt(o, in) {
		return nil
	}
	if o.Kind() == node.Reading {
		return runAs(node.Removing)
	}
	in.Intent = format.Intent{}
	o.Save(in)
	return nil
}

// uncovered returns the parts of a mapping that a write would need new blocks for, and that have none set aside.
func (r *Reservation) uncovered(m *mapping) (missing []blockdev.Extent, blocks uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, whole := range m.extents() {
		parts := []format.Extent{whole}
		if m.op.IntentAbandoned(m.file.Intent) {
			parts = splitExposed(m.op, m.file, whole)
		}
		for _, e := range parts {
			if e.State == hole || m.op.MemberLost(e.ExposedTo) {
				missing = append(missing, r.covered.Missing(inFile(e.Start, e.End()))...)
			}
		}
	}
	for _, e := range missing {
		blocks += e.Count
	}
	return missing, blocks
}
