package node

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/pathmon"
)

// probeInterval is how often a node reads from each device, so that it notices a hang while idle.
const probeInterval = time.Second

// A pathMonitor notices when the node's path to the device hangs.
//
// Such a node can neither commit nor lead, though its network works. So it resigns,
// stands in no election, and tells the leader so in the place of each ping. It does
// not expel itself: only a leader whose own path works can know that this node is
// the one in trouble.
type pathMonitor struct {
	life    *lifetime
	monitor *pathmon.Monitor
	log     *slog.Logger
	stop    func() // set by start
}

// watch returns the volume with all its I/O passing the monitor.
func (p *pathMonitor) watch(v *volume.Volume) *volume.Volume {
	watched := *v
	watched.Meta, watched.Data = p.monitor.Watch(v.Meta), p.monitor.Watch(v.Data)
	return &watched
}

// start begins to probe the volume that watch returned. The probes join tasks,
// and end with the node. The rest goes on until stop.
func (p *pathMonitor) start(v *volume.Volume, tasks *sync.WaitGroup) {
	stop := make(chan struct{})
	var monitor sync.WaitGroup
	monitor.Go(func() { p.monitorLoop(stop) })
	p.stop = sync.OnceFunc(func() {
		close(stop)
		monitor.Wait()
	})
	tasks.Go(func() { p.probeLoop(v.Meta) })
	if v.Split() {
		tasks.Go(func() { p.probeLoop(v.Data) })
	}
}

// monitorLoop outlasts the node's failure. A failed node leads until it has shut
// down, and shutting down waits for the device.
func (p *pathMonitor) monitorLoop(stop <-chan struct{}) {
	ticker := time.NewTicker(pathmon.TickInterval)
	defer ticker.Stop()
	var wasHung, wasStuck bool
	for {
		select {
		case <-ticker.C:
		case <-stop:
			return
		}
		hung := p.monitor.Tick()
		stuck := hung && p.life.ctx.Err() != nil
		switch {
		case stuck && !wasStuck:
			p.log.Error("this node has stopped, but cannot exit until its path to the device returns or fails",
				slog.String("cause", context.Cause(p.life.ctx).Error()))
		case hung && !wasHung:
			p.log.Error("calls wait, and this node will be put out if others can reach the device; check this host's path to it",
				slog.String("cause", pathmon.ErrHung.Error()))
		case wasHung && !hung:
			p.log.Warn("the device answers again")
		}
		wasHung, wasStuck = hung, stuck
	}
}

func (p *pathMonitor) probeLoop(dev blockdev.Device) {
	block := blockdev.Buffer(1)
	for p.life.sleep(p.life.ctx, probeInterval) == nil {
		_ = dev.ReadAt(block, format.SuperBlock) // An error is an answer too.
	}
}
