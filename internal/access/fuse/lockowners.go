package fuse

import (
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// lockOwners records through which handle each owner last asked for a lock on a file. An owner that is
// a process ends with its FLUSH. Those that are left at the handle's RELEASE are the open file's own.
//
// The kernel derives an open file's id from its address, and sends RELEASE after close has returned. So the
// next open file can ask for a lock under the same id first. It would be granted what the closed one
// holds, and the late RELEASE would then unlock it.
type lockOwners struct {
	mu      sync.Mutex
	handles map[fileOwner]*handleOwners
}

// A fileOwner is an owner of locks on one file.
type fileOwner struct {
	ino format.Ino
	lockOwner
}

// handleOwners is one handle's part of the record. The mutex of lockOwners guards it.
type handleOwners struct {
	owners map[fileOwner]struct{}
	// flushed is set once some descriptor of the handle has been closed, so that RELEASE may be on its way.
	flushed   bool
	releasing bool
	released  chan struct{} // made with the first owner
}

// add comes before an owner's request through a handle. It lets the RELEASE of a former handle with that owner go first.
func (t *lockOwners) add(h *handleOwners, owner fileOwner) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for {
		former := t.handles[owner]
		if former == nil || former == h || !former.releasing && !former.flushed {
			break
		}
		t.mu.Unlock()
		select {
		case <-former.released:
		case <-time.After(releaseLag):
		}
		t.mu.Lock()
		// If no RELEASE has come, the owner is likely a process with two handles, and should not wait again.
		former.flushed = false
	}
	t.remove(owner)
	if t.handles == nil {
		t.handles = map[fileOwner]*handleOwners{}
	}
	if h.owners == nil {
		h.owners, h.released = map[fileOwner]struct{}{}, make(chan struct{})
	}
	t.handles[owner], h.owners[owner] = h, struct{}{}
}

func (t *lockOwners) remove(owner fileOwner) {
	if h := t.handles[owner]; h != nil {
		delete(h.owners, owner)
		delete(t.handles, owner)
	}
}

// flush notes that a process has closed a descriptor of a handle, which ends all its locks on the file.
func (t *lockOwners) flush(h *handleOwners, process fileOwner) {
	t.mu.Lock()
	defer t.mu.Unlock()
	h.flushed = true
	t.remove(process)
}

// release calls unlock for each owner that a handle still has.
func (t *lockOwners) release(h *handleOwners, unlock func(fileOwner)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	h.releasing = true
	for owner := range h.owners {
		t.mu.Unlock()
		unlock(owner)
		t.mu.Lock()
		t.remove(owner)
	}
	if h.released != nil {
		close(h.released)
	}
}
