package node

import (
	"context"
	"sync"
)

// jobs are what the leader has told the node to do. They stop before it leaves.
type jobs struct {
	ctx     context.Context
	cancel  context.CancelFunc
	mu      sync.Mutex // orders start and stop
	running sync.WaitGroup
}

func (j *jobs) start(run func(context.Context)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.ctx.Err() == nil {
		j.running.Go(func() { run(j.ctx) })
	}
}

func (j *jobs) stop() {
	j.mu.Lock()
	j.cancel()
	j.mu.Unlock()
	j.running.Wait()
}
