package testvol

import (
	"sync"

	"github.com/scout-archive/scout/internal/blockdev"
)

// A Path is one host's way to the disk, as on a SAN. While it is cut, operations
// neither fail nor take effect: they are queued, and delivered when it is mended.
type Path struct {
	mu     sync.Mutex
	mended chan struct{} // nil unless it is cut
	queued []Op
}

// JoinBy adds a node that reaches the disk by a path of its own. The path is mended when the test ends.
func (c *Cluster) JoinBy() (*Node, *Path) {
	c.t.Helper()
	p := &Path{}
	n := c.JoinWatched(p.pass)
	c.t.Cleanup(p.Mend)
	return n, p
}

// Cut makes every later operation wait.
func (p *Path) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.mended == nil {
		p.mended, p.queued = make(chan struct{}), nil
	}
}

// Mend lets the queued operations go on. It does not wait for them.
func (p *Path) Mend() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.mended != nil {
		close(p.mended)
		p.mended = nil
	}
}

// QueuedData returns the writes of file data that have been queued since the last Cut.
func (p *Path) QueuedData() (writes []blockdev.Extent) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, op := range p.queued {
		if op.Verb == Write && op.Kind == 0 {
			writes = append(writes, op.Blocks)
		}
	}
	return writes
}

func (p *Path) pass(op Op) error {
	p.mu.Lock()
	mended := p.mended
	if mended != nil {
		p.queued = append(p.queued, op)
	}
	p.mu.Unlock()
	if mended != nil {
		<-mended
	}
	return nil
}
