package fuse

import (
	"sync"

	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// preloadAfter is how many entries a listing must have taken before any are loaded for it.
	preloadAfter = 64
	// maxPreloaded is how far ahead of the listing that goes. It begins lower, and never leads by more than has been listed.
	maxPreloaded = 2048
	preloadStep  = 128
)

// A preloader brings the inodes of a long listing into the node's cache ahead of it, so that
// waiting for locks and for the device overlaps with the kernel's work on the entries before.
// It changes no answer: the listing still reads each inode under its lock.
type preloader struct {
	mu sync.Mutex
	// listed and loaded count entries, and position is that of the last one loaded.
	listed, loaded int
	position       uint64
	running        bool
	stopped        bool // at the end of the directory, by a failure, or with its handle
}

// A loadFunc loads some entries that follow a position, and returns them.
type loadFunc func(after uint64, limit int) ([]format.Dirent, error)

// advance notes that the listing has taken some more entries, up to a position.
func (p *preloader) advance(count int, position uint64, load loadFunc) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.listed += count
	if p.loaded < p.listed {
		p.loaded, p.position = p.listed, position
	}
	if !p.running && !p.stopped && p.listed >= preloadAfter && 2*p.lead() < p.wantedLead() {
		p.running = true
		go p.run(load)
	}
}

func (p *preloader) lead() int       { return p.loaded - p.listed }
func (p *preloader) wantedLead() int { return min(p.listed, maxPreloaded) }

func (p *preloader) run(load loadFunc) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for !p.stopped && p.lead() < p.wantedLead() {
		after, loaded := p.position, p.loaded
		p.mu.Unlock()
		entries, err := load(after, preloadStep)
		p.mu.Lock()
		p.stopped = p.stopped || err != nil || len(entries) < preloadStep
		if !p.stopped && loaded+len(entries) > p.loaded {
			p.loaded, p.position = loaded+len(entries), entries[len(entries)-1].Pos
		}
	}
	p.running = false
}

func (p *preloader) stop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stopped = true
}
