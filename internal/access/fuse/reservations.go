package fuse

import (
	"sync"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxReserved is how much space a file's pages may hold back. Pages that are only
// read keep theirs until they are dropped, and the kernel evicts them in silence.
const maxReserved = 1 << 30

// reservationOf returns the file's reservation, which it makes if there is none.
func (fsys *fileSystem) reservationOf(f *fileState) *filedata.Reservation {
	fsys.kernel.mu.Lock()
	defer fsys.kernel.mu.Unlock()
	if f.reservation == nil {
		f.reservation = filedata.NewReservation(fsys.client.Node)
	}
	return f.reservation
}

// wouldReserve reports whether a reader's pages would need room set aside, because the file has holes
// and another handle could map them. Such a reader stays out of the page cache, and so needs no free space.
func (k *kernel) wouldReserve(f *fileState, a *inode.Attr) bool {
	if a.Blocks*blockdev.BlockSize >= a.Size {
		return false
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return f.readWrite > 0
}

// renewReservation starts a file's reservation afresh, for a caller that holds the
// mutex. The caller calls dropped once no page that was read before can be dirty.
func (f *fileState) renewReservation() (dropped func()) {
	if f.reservation == nil {
		return func() {}
	}
	return f.reservation.Renew()
}

// freeReservation writes back and drops a file's pages.
func (k *kernel) freeReservation(ino format.Ino, f *fileState) {
	k.mu.Lock()
	dropped := f.renewReservation()
	f.outdateReads(wholeFile)
	k.mu.Unlock()
	k.dropPages(ino, f, wholeFile)
	dropped()
}

// limitReservation follows a fill that was made under a reservation, or under none.
func (k *kernel) limitReservation(ino format.Ino, f *fileState, r *filedata.Reservation) {
	if r != nil && r.Bytes() > maxReserved {
		go k.freeReservation(ino, f)
	}
}

// FreeReservations implements core.Kernel.
func (fsys *fileSystem) FreeReservations() {
	k := fsys.kernel
	var wg sync.WaitGroup
	k.mu.Lock()
	for ino, f := range k.mappable {
		if f.reservation != nil && f.reservation.HoldsSpace() {
			wg.Go(func() { k.freeReservation(ino, f) })
		}
	}
	k.mu.Unlock()
	wg.Wait()
}
