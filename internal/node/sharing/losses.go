package sharing

import (
	"fmt"
	"sync"
	"syscall"

	"github.com/scout-archive/scout/internal/volume/format"
)

// Losses counts the blocks of shared files in which a merge has had to drop what this node had written, because
// the rest of the block could not be read. A sync reports them, as it does a failed write-back on a local
// file system. The zero Losses is empty, and it is safe for concurrent use.
type Losses struct {
	mu    sync.Mutex
	files map[format.Ino]lossCount
	// last is the file of the newest loss, or 0 once a sync of the whole node has reported that.
	last format.Ino
}

type lossCount struct{ all, reported uint64 }

// Add notes a loss. It comes before the end of the commit that lacks the bytes.
func (l *Losses) Add(ino format.Ino) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.files == nil {
		l.files = map[format.Ino]lossCount{}
	}
	count := l.files[ino]
	count.all++
	l.files[ino], l.last = count, ino
}

// Reported returns how many of a file's losses are no news to whoever opens it now.
func (l *Losses) Reported(ino format.Ino) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.files[ino].reported
}

// Report returns EIO if a file has had more losses than an open file knows of, and updates that count.
func (l *Losses) Report(ino format.Ino, known *uint64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := l.files[ino].all
	if all == *known {
		return nil
	}
	l.files[ino], *known = lossCount{all, all}, all
	return lossIn(ino)
}

// ReportAny returns EIO if any file has had a loss since the last call.
func (l *Losses) ReportAny() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	ino := l.last
	if ino == 0 {
		return nil
	}
	l.last = 0
	return lossIn(ino)
}

func lossIn(ino format.Ino) error {
	return fmt.Errorf("a write to inode %d was lost, because a block that it changed in part could not be read; see the node's log: %w", ino, syscall.EIO)
}
