package kernelcache

import (
	"math"
	"os"
	"time"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
)

// A File is the record of a regular file's handles and pages.
type File struct {
	// Of the handles, readable ones can fill pages, and a mapping of a readWrite one can dirty them.
	handles, readable, readWrite int

	pages     bool // may be cached
	exclusive bool // and may be dirty
	// revokedAt is the epoch of the last revocation of either right.
	revokedAt node.Epoch
	// storable is set from the first exclusive fill until the last readWrite handle goes.
	storable bool
	// reservation is the space to write dirty pages back; nil until it is needed.
	reservation *filedata.Reservation

	// reads are the requests to fill pages that have not been answered. Their pages are locked.
	reads   map[*pageRead]struct{}
	arrived chan struct{} // if set, closed when the next of them comes
	filled  time.Time     // when the last ended
	// changes are under way past the page cache.
	changes []*directChange

	readers readers
}

func (f *File) count(allowed inode.Permission, change int) {
	f.handles += change
	if allowed&inode.MayRead != 0 {
		f.readable += change
	}
	if allowed == inode.MayRead|inode.MayWrite {
		f.readWrite += change
	}
}

// revoke notes a revocation, of all rights or only of the exclusive one, and reports whether
// the file's pages must go. Those that could be dirtied go with the exclusive right, because
// no request would come before the next store. A nil File has no pages.
func (f *File) revoke(at node.Epoch, all bool) bool {
	if f == nil {
		return false
	}
	f.revokedAt = max(f.revokedAt, at)
	drop := f.exclusive || f.pages && all
	if drop {
		f.pages, f.exclusive = false, false
	}
	return drop
}

// A Span is the bytes from one offset up to another.
type Span struct{ From, To int64 }

// WholeFile covers any file.
var WholeFile = Span{0, math.MaxInt64}

// PagesOf returns the pages that some bytes touch.
func PagesOf(offset, length uint64) Span {
	page := uint64(os.Getpagesize())
	offset, length = min(offset, math.MaxInt64), min(length, math.MaxInt64)
	end := min(offset+length, math.MaxInt64)
	return Span{int64(offset / page * page), int64(min((end+page-1)/page*page, math.MaxInt64))}
}

func (s Span) overlaps(other Span) bool { return max(s.From, other.From) < min(s.To, other.To) }

// A pageRead is a request to fill pages.
type pageRead struct {
	Span
	// outdated is set if what it has read must not go into the pages.
	outdated bool
	// hasData is set from when it has read, under the lock, until it is answered or must read again.
	hasData bool
}

// A directChange is a write or a hole punch, which the kernel does not make in its pages.
type directChange struct {
	Span
	done chan struct{} // nil until a read waits for it
}

func (f *File) changeWithin(s Span) *directChange {
	for _, c := range f.changes {
		if c.overlaps(s) {
			return c
		}
	}
	return nil
}

func (f *File) outdateReads(s Span) {
	for r := range f.reads {
		r.outdated = r.outdated || r.overlaps(s)
	}
}
