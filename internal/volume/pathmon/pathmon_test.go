package pathmon_test

import (
	"context"
	"errors"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/pathmon"
)

// slowFlusher begins each flush when it can send on its channel, and ends it when it can receive.
type slowFlusher struct {
	blockdev.Device
	step chan struct{}
}

func (d slowFlusher) Flush() error {
	d.step <- struct{}{}
	<-d.step
	return nil
}

func TestMonitorReportsOnlyAnOperationThatOutlastsHangTime(t *testing.T) {
	const limit = int(pathmon.HangTime / pathmon.TickInterval)
	monitor, step := pathmon.New(), make(chan struct{})
	dev := monitor.Watch(slowFlusher{step: step})
	for _, ticks := range []int{limit, limit, limit + 1, 3 * limit, 1} {
		answering, done := monitor.Answering(), make(chan error)
		go func() { done <- dev.Flush() }()
		<-step
		for tick := 1; tick <= ticks; tick++ {
			if hung := monitor.Tick(); hung != (tick > limit) || monitor.Hung() != hung {
				t.Fatalf("at tick %d of %d, hung is %v", tick, ticks, hung)
			}
		}
		step <- struct{}{}
		if err := <-done; err != nil || monitor.Tick() || monitor.Hung() {
			t.Fatalf("after a flush of %d ticks, which returned %v, the path still hangs", ticks, err)
		}
		if cause := context.Cause(answering); errors.Is(cause, pathmon.ErrHung) != (ticks > limit) {
			t.Errorf("a flush of %d ticks ended the context with %v", ticks, cause)
		}
	}
}
