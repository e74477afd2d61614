package testvol

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/scout-archive/scout/blockdev"
)

var errHostLost = errors.New("the host has been lost")

// A LateNode is a node on another host, which a test can lose with writes still queued.
type LateNode struct {
	*Node
	cluster *Cluster
	dev     *lateDevice
}

// JoinLate adds a LateNode.
func (c *Cluster) JoinLate() *LateNode {
	c.t.Helper()
	dev := &lateDevice{Device: c.Disk.Attach(), flushing: make(chan struct{}), lost: make(chan struct{})}
	own := c.Options.Process
	c.Options.Process = RemoteProcess
	n, err := c.TryJoin(dev)
	c.Options.Process = own
	if err != nil {
		c.t.Fatal(err)
	}
	return &LateNode{n, c, dev}
}

// LoseDuring commits, and then runs work, which should begin by writing file data.
// From that write on, all are held in a queue of no limit. The node is lost at its next
// flush, or when work is done. Others will expel it once its lease has passed.
func (n *LateNode) LoseDuring(work func()) {
	n.cluster.t.Helper()
	if err := n.Node.Node.Commits.Sync(context.Background()); err != nil {
		n.cluster.t.Fatal(err)
	}
	n.dev.arm()
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
		_ = n.Node.Node.Commits.Sync(context.Background()) // It sends the writes on their way, and fails.
	}()
	select {
	case <-n.dev.flushing:
	case <-done:
	}
	close(n.dev.lost)
	n.Crash()
	<-done
}

// Deliver lets the queued writes reach the disk, and returns how many blocks of
// file data they have. Each call delivers all of them again.
func (n *LateNode) Deliver() (dataBlocks int) {
	n.cluster.t.Helper()
	n.dev.mu.Lock()
	defer n.dev.mu.Unlock()
	for _, w := range n.dev.queued {
		if err := errors.Join(n.dev.Device.WriteAt(w.data, w.at), n.dev.Device.Flush()); err != nil {
			n.cluster.t.Fatal(err)
		}
		if isFileData(w.data) {
			dataBlocks += len(w.data) / blockdev.BlockSize
		}
	}
	return dataBlocks
}

type queuedWrite struct {
	data []byte
	at   blockdev.BlockNo
}

// A lateDevice that holds takes writes without delivering them, and lets no flush succeed.
type lateDevice struct {
	blockdev.Device
	flushing, lost chan struct{}
	firstFlush     sync.Once

	mu      sync.Mutex // guards the rest
	armed   bool
	holding bool
	queued  []queuedWrite
}

// arm starts holding at the next write of file data. Any sooner, the flush of a
// compaction could end the node before it had queued one.
func (d *lateDevice) arm() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.armed = true
}

func isFileData(p []byte) bool {
	_, _, err := blockdev.Inspect(p)
	return err != nil
}

func (d *lateDevice) WriteAt(p []byte, at blockdev.BlockNo) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.holding = d.holding || d.armed && isFileData(p)
	if !d.holding {
		return d.Device.WriteAt(p, at)
	}
	d.queued = append(d.queued, queuedWrite{slices.Clone(p), at})
	return nil
}

func (d *lateDevice) Flush() error {
	d.mu.Lock()
	holding := d.holding
	d.mu.Unlock()
	if !holding {
		return d.Device.Flush()
	}
	d.firstFlush.Do(func() { close(d.flushing) })
	<-d.lost
	return errHostLost
}
