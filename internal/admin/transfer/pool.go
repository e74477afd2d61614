package transfer

import (
	"sync"
)

// A crew runs a limited number of functions at once.
type crew struct {
	slots   chan struct{}
	running sync.WaitGroup
}

func newCrew(size int) *crew { return &crew{slots: make(chan struct{}, size)} }

// start waits for a free place.
func (c *crew) start(work func()) {
	c.slots <- struct{}{}
	c.launch(work)
}

// share does the work itself if there is no free place, so that nothing queues.
func (c *crew) share(work func()) {
	select {
	case c.slots <- struct{}{}:
		c.launch(work)
	default:
		work()
	}
}

func (c *crew) launch(work func()) {
	c.running.Go(func() {
		defer func() { <-c.slots }()
		work()
	})
}

func (c *crew) wait() { c.running.Wait() }
