package testvol

import "sync"

// A Path is one host's way to the disk, as on a SAN. While it is cut, operations
// neither fail nor take effect: they are queued, and delivered when it is mended.
type Path struct {
	mu     sync.Mutex
	mended chan struct{} // nil unless it is cut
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
		p.mended = make(chan struct{})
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

func (p *Path) pass(Op) error {
	p.mu.Lock()
	mended := p.mended
	p.mu.Unlock()
	if mended != nil {
		<-mended
	}
	return nil
}
