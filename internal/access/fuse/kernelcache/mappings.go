package kernelcache

import (
	"context"
	"maps"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/spinlock"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Mappings keeps what programs store through shared mappings from being lost.
//
// The kernel sends no request for mmap or before a store, so any file that is open for reading and
// writing counts as mapped. It also drops a page whose write-back fails, and the program's store
// with it. So the space for write-back is reserved when a page is filled, which can wait or fail,
// and is kept until the page has been dropped.
type Mappings struct {
	mu      *spinlock.Mutex
	kernel  *Notifier
	inodes  *Inodes
	pages   *Pages
	session fs.Session
	node    *node.Node

	// mappable has the files that are open for reading and writing.
	mappable map[format.Ino]*File
}

// maxReserved is how much space a file's pages may hold back. Pages that are only
// read keep theirs until they are dropped, and the kernel evicts them in silence.
const maxReserved = 1 << 30

// parallelWriteBacks is how many files are written back at once. Each holds a thread in the kernel.
const parallelWriteBacks = 64

// MayBeDirty reports whether a mapping may have stored into a file's pages.
func (m *Mappings) MayBeDirty(f *File) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return f.exclusive
}

// IsProtectedAndMappable reports whether a reader of an immutable, append-only, retained or held file has to stay out of the
// page cache. A mapping through another handle could store into the pages that it filled, and no request would come.
func (m *Mappings) IsProtectedAndMappable(f *File, a *inode.Attr) bool {
	if a.Protection == 0 && !a.Retention.Frozen() || f == nil {
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return f.readWrite > 0
}

// WouldReserve reports whether a reader's pages would need space set aside, because the file has holes
// and another handle could map them. Such a reader stays out of the page cache, and so needs no free space.
func (m *Mappings) WouldReserve(f *File, a *inode.Attr) bool {
	if a.Blocks*blockdev.BlockSize >= a.Size {
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return f.readWrite > 0
}

// ReservationOf returns the file's reservation, which it makes if there is none.
func (m *Mappings) ReservationOf(f *File) *filedata.Reservation {
	m.mu.Lock()
	defer m.mu.Unlock()
	if f.reservation == nil {
		f.reservation = filedata.NewReservation(m.node)
	}
	return f.reservation
}

// renewReservation starts a file's reservation afresh, for a caller that holds the
// mutex. The caller calls dropped once no page that was read before can be dirty.
func (f *File) renewReservation() (dropped func()) {
	if f.reservation == nil {
		return func() {}
	}
	return f.reservation.Renew()
}

// freeReservation writes back and drops a file's pages, and only then frees their space.
//
// A read that is under way may have reserved its space already, and Drop leaves its pages out. So
// it is made to read again. Otherwise its pages would be cached with no space behind them.
func (m *Mappings) freeReservation(ino format.Ino, f *File) {
	m.mu.Lock()
	dropped := f.renewReservation()
	f.outdateReads(WholeFile)
	m.mu.Unlock()
	m.pages.Drop(ino, f, WholeFile)
	dropped()
}

// limitReservation follows a fill that was made under a reservation, or under none. It
// frees in the background, because that waits for pages which the fill still has locked.
func (m *Mappings) limitReservation(ino format.Ino, f *File, r *filedata.Reservation) {
	if r != nil && r.Bytes() > maxReserved {
		go m.freeReservation(ino, f)
	}
}

// FreeReservations drops the pages of every file that has space set aside, and frees that space.
func (m *Mappings) FreeReservations() {
	var wg sync.WaitGroup
	m.mu.Lock()
	for ino, f := range m.mappable {
		if f.reservation != nil && f.reservation.HoldsSpace() {
			wg.Go(func() { m.freeReservation(ino, f) })
		}
	}
	m.mu.Unlock()
	wg.Wait()
}

// WriteBackAll saves what programs have stored through mappings. If the context ends first, that goes on in the background.
func (m *Mappings) WriteBackAll(ctx context.Context) error {
	m.mu.Lock()
	files := maps.Clone(m.mappable)
	// A revocation clears exclusive before its write-back has ended, so that would miss some.
	maps.DeleteFunc(files, func(_ format.Ino, f *File) bool { return !f.storable })
	m.mu.Unlock()
	if len(files) == 0 {
		return nil
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		var drops errgroup.Group
		drops.SetLimit(parallelWriteBacks)
		for ino, f := range files {
			drops.Go(func() error {
				m.pages.Drop(ino, f, WholeFile)
				return nil
			})
		}
		_ = drops.Wait() // none returns an error
	}()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
