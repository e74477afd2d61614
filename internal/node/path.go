package node

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A node whose path to the device hangs can neither commit nor lead, though its
// network works. So it resigns, stands in no election, and tells the leader so
// in the place of each ping. It does not put itself out: only a leader whose own
// path works can know that this node is the one in trouble.

// probeInterval is how often a node reads from each device, so that it notices a hang while idle.
const probeInterval = time.Second

// monitored returns the volume with all its I/O passing a monitor.
func monitored(v *volume.Volume, m *blockdev.Monitor) *volume.Volume {
	watched := *v
	watched.Meta, watched.Data = m.Watch(v.Meta), m.Watch(v.Data)
	return &watched
}

// PathFailure returns blockdev.ErrHung while the node's path to the device hangs, and otherwise nil.
func (n *Node) PathFailure() error { return context.Cause(n.path.Answering()) }

// watchPath starts the tasks that find a hung path.
func (n *Node) watchPath() {
	stop := make(chan struct{})
	var monitor sync.WaitGroup
	monitor.Go(func() { n.monitorLoop(stop) })
	n.stopMonitor = sync.OnceFunc(func() {
		close(stop)
		monitor.Wait()
	})
	n.tasks.Go(func() { n.probeLoop(n.opts.Volume.Meta) })
	if n.opts.Volume.Split() {
		n.tasks.Go(func() { n.probeLoop(n.opts.Volume.Data) })
	}
}

// monitorLoop outlasts the node's failure. A failed node leads until it has shut
// down, and shutting down waits for the device.
func (n *Node) monitorLoop(stop <-chan struct{}) {
	ticker := time.NewTicker(blockdev.MonitorTick)
	defer ticker.Stop()
	var wasHung, wasStuck bool
	for {
		select {
		case <-ticker.C:
		case <-stop:
			return
		}
		hung := n.path.Tick()
		stuck := hung && n.ctx.Err() != nil
		switch {
		case stuck && !wasStuck:
			n.opts.Log.Error("this node has stopped, but cannot exit until its path to the device returns or fails",
				slog.String("cause", context.Cause(n.ctx).Error()))
		case hung && !wasHung:
			n.opts.Log.Error("calls wait, and this node will be put out if others can reach the device; check this host's path to it",
				slog.String("cause", blockdev.ErrHung.Error()))
		case wasHung && !hung:
			n.opts.Log.Warn("the device answers again")
		}
		wasHung, wasStuck = hung, stuck
	}
}

func (n *Node) probeLoop(dev blockdev.Device) {
	block := blockdev.Buffer(1)
	for n.sleep(n.ctx, probeInterval) == nil {
		_ = dev.ReadAt(block, format.SuperBlock) // An error is an answer too.
	}
}
