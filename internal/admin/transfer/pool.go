package transfer

import (
	"sync"
)

// A workerPool runs a limited number of functions at once.
type workerPool struct {
	slots   chan struct{}
	running sync.WaitGroup
}

func newWorkerPool(size int) *workerPool { return &workerPool{slots: make(chan struct{}, size)} }

// fork returns a pool with the same slots, which waits only for its own work.
func (p *workerPool) fork() *workerPool { return &workerPool{slots: p.slots} }

// start waits for a free slot.
func (p *workerPool) start(work func()) {
	p.slots <- struct{}{}
	p.launch(work)
}

// startOrRun does the work itself if there is no free slot. Work that is running in the
// pool must use it to start more: if all slots waited for a free one, none would come.
func (p *workerPool) startOrRun(work func()) {
	select {
	case p.slots <- struct{}{}:
		p.launch(work)
	default:
		work()
	}
}

// startBeside runs something that mostly waits, and so takes no slot.
func (p *workerPool) startBeside(wait func()) { p.running.Go(wait) }

func (p *workerPool) launch(work func()) {
	p.running.Go(func() {
		defer func() { <-p.slots }()
		work()
	})
}

func (p *workerPool) wait() { p.running.Wait() }
