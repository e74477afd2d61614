package testvol

import "sync"

// A Path is one host's way to the disk, as on a SAN. While it is cut, operations
// neither fail nor take effect: they are queued, and delivered when it is restored.
type Path struct {
	mu       sync.Mutex
	restored chan struct{} // nil unless it is cut
}

// JoinWithPath adds a node that reaches the disk by a path of its own. The path is restored when the test ends.
func (c *Cluster) JoinWithPath() (*Node, *Path) {
	c.t.Helper()
	p := &Path{}
	n := c.JoinWatched(p.pass)
	c.t.Cleanup(p.Restore)
	return n, p
}

// Cut makes every later operation wait.
func (p *Path) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.restored == nil {
		p.restored = make(chan struct{})
	}
}

// Restore lets the queued operations go on. It does not wait for them.
func (p *Path) Restore() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.restored != nil {
		close(p.restored)
		p.restored = nil
	}
}

func (p *Path) pass(Op) error {
	p.mu.Lock()
	restored := p.restored
	p.mu.Unlock()
	if restored != nil {
		<-restored
	}
	return nil
}
