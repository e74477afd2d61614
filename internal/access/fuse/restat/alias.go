package restat

import (
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// The lookup of an alias needs the directory's lock. Its holder may be waiting for a
// call that waits for the job. So the job gives up, which lets that call go on,
// and leaves its lookup to the next job for the same inode.

// AliasTimeout is how long a job waits before it reports Blocked.
const AliasTimeout = 20 * time.Millisecond

// keepUnused is how long a descriptor waits for the next job. Meanwhile it keeps the mount busy.
const keepUnused = 100 * time.Millisecond

var errBlocked = errors.New("the directory is locked")

type lookup struct {
	fd  int
	err error
}

// aliasLookups has the lookups whose result no job has taken yet, by inode.
type aliasLookups struct {
	mu      sync.Mutex
	waiting map[uint64]chan lookup
}

func (a *aliasLookups) open(dir int, ino uint64, flags int) (int, error) {
	done, err := a.start(dir, ino, flags)
	if err != nil {
		return -1, err
	}
	select {
	case l := <-done:
		return l.fd, l.err
	case <-time.After(AliasTimeout):
		return -1, errBlocked
	}
}

// start returns the lookup that is under way, or else a new one.
func (a *aliasLookups) start(dir int, ino uint64, flags int) (<-chan lookup, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if done := a.waiting[ino]; done != nil {
		return done, nil
	}
	dir, err := unix.FcntlInt(uintptr(dir), unix.F_DUPFD_CLOEXEC, 0) // The lookup may outlast the caller's.
	if err != nil {
		return nil, err
	}
	done := make(chan lookup)
	a.waiting[ino] = done
	go func() {
		fd, err := unix.Openat(dir, alias(ino), flags, 0)
		unix.Close(dir)
		select {
		case done <- lookup{fd, err}:
		case <-time.After(keepUnused):
			if err == nil {
				unix.Close(fd)
			}
		}
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.waiting, ino)
	}()
	return done, nil
}
