package posix

import (
	"errors"
	"os"
	"sync"
	"syscall"

	"github.com/scout-archive/scout/internal/blockdev"
	"github.com/scout-archive/scout/internal/extent"
	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/node"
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
	fs    *FS
	space node.SetAside

	mu sync.Mutex
	// covered is the blocks of the file, by their place in it, for which there is space.
	covered extent.Set
	// renewing counts the calls of Renew that have not ended. The space is then also for pages that are not covered.
	renewing int
}

// NewReservation returns an empty Reservation.
func (fs *FS) NewReservation() *Reservation { return &Reservation{fs: fs} }

// Bytes returns how much of the file is covered.
func (r *Reservation) Bytes() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.covered.Blocks() * blockSize
}

// Renew starts afresh for later reads. Call dropped once the pages from all earlier reads have gone, to free their space.
func (r *Reservation) Renew() (dropped func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.covered = extent.Set{}
	r.renewing++
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.renewing--
		r.trim()
	}
}

func (r *Reservation) trim() {
	if r.renewing == 0 {
		r.fs.node.Trim(&r.space, r.covered.Blocks())
	}
}

func inFile(start, end uint64) blockdev.Extent {
	return blockdev.Extent{Start: blockdev.BlockNo(start), Count: end - start}
}

// written notes that the file now has blocks of its own for some bytes.
func (r *Reservation) written(offset, length uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.covered.Remove(inFile(offset/blockSize, blocksTo(offset+length)))
	r.trim()
}

// runAs has a read run again as an operation that may write.
type runAs node.Kind

func (runAs) Error() string { return "the read must prepare for write-back" }

// cover sets space aside for the pages that hold some bytes of a write-locked file.
func (r *Reservation) cover(o op, in *inode, offset, length uint64) error {
	if err := o.dropForeignIntent(in); err != nil {
		return err
	}
	// A page may be larger than a block. The file can grow over the rest of its last one.
	perPage := uint64(os.Getpagesize()) / blockSize
	start, end := offset/blockSize, (blocksTo(offset+length)+perPage-1)/perPage*perPage
	m, err := o.mapping(in, start, end)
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
	// Write-back is exempt from quotas, so all that it could add counts here.
	if err := o.reserveBytes(in, r.Bytes()+blocks*blockSize); err != nil {
		return err
	}
	// A trim must not come between the next two steps.
	r.mu.Lock()
	r.renewing++
	r.mu.Unlock()
	err = o.SetAside(&r.space, blocks)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.covered.AddAll(missing)
	}
	r.renewing--
	r.trim()
	if errors.Is(err, syscall.ENOSPC) {
		return noRoom{ino: in.ino, blocks: blocks}
	}
	return err
}

// dropForeignIntent takes away the intent of a member that gave up the file's lock, and so has
// no write in flight. If that member were lost later, write-back would have to move the blocks.
func (o op) dropForeignIntent(in *inode) error {
	if in.Intent.Member == 0 || in.Intent.Member == o.fs.node.ID() || o.Abandoned(in.Intent) {
		return nil
	}
	if o.Kind() == node.Reading {
		return runAs(node.Removing)
	}
	in.Intent = format.Intent{}
	o.store(in)
	return nil
}

// uncovered returns the parts of a mapping that a write would need new blocks for, and that have none set aside.
func (r *Reservation) uncovered(m *mapping) (missing []blockdev.Extent, blocks uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, piece := range m.pieces() {
		parts := []format.Extent{piece}
		if m.op.Abandoned(m.in.Intent) {
			parts = m.op.splitExposed(m.in, piece)
		}
		for _, e := range parts {
			if e.State == hole || m.op.Lost(e.ExposedTo) {
				missing = append(missing, r.covered.Missing(inFile(e.Start, e.End()))...)
			}
		}
	}
	for _, e := range missing {
		blocks += e.Count
	}
	return missing, blocks
}
