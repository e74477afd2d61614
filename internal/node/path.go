package node

import (
	"context"
	"log/slog"
	"time"

	"github.com/scout-archive/scout/internal/blockdev"
	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/volume"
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

// watchPath starts the tasks that find a hung path.
func (n *Node) watchPath() {
	n.tasks.Go(n.monitorLoop)
	n.tasks.Go(func() { n.probeLoop(n.opts.Volume.Meta) })
	if n.opts.Volume.Split() {
		n.tasks.Go(func() { n.probeLoop(n.opts.Volume.Data) })
	}
}

func (n *Node) monitorLoop() {
	wasHung := false
	for n.sleep(n.ctx, blockdev.MonitorTick) == nil {
		hung := n.path.Tick()
		if hung && !wasHung {
			n.opts.Log.Error("calls wait, and this node will be put out if others can reach the device; check this host's path to it",
				slog.String("cause", blockdev.ErrHung.Error()))
		} else if wasHung && !hung {
			n.opts.Log.Warn("the device answers again")
		}
		wasHung = hung
	}
	if wasHung && n.path.Tick() {
		n.opts.Log.Error("this node has stopped, but cannot exit until the path to the device returns or fails",
			slog.String("cause", context.Cause(n.ctx).Error()))
	}
}

func (n *Node) probeLoop(dev blockdev.Device) {
	block := blockdev.Buffer(1)
	for n.sleep(n.ctx, probeInterval) == nil {
		_ = dev.ReadAt(block, format.SuperBlock) // An error is an answer too.
	}
}
