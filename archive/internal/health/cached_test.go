package health

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// counting returns a gauge whose value is how often it has been measured.
func counting(takes time.Duration, failure *error) *cachedResult[int64] {
	var runs atomic.Int64
	return &cachedResult[int64]{spawn: func(f func()) { go f() }, fail: func(error) {}, measure: func() (int64, error) {
		time.Sleep(takes)
		return runs.Add(1), *failure
	}}
}

func expect(t *testing.T, g *cachedResult[int64], maxAge time.Duration, want int64, within time.Duration) {
	t.Helper()
	began := time.Now()
	if got, _ := g.read(t.Context(), began.Add(-maxAge)); got != want || time.Since(began) > within {
		t.Errorf("read %d after %v, want %d within %v", got, time.Since(began), want, within)
	}
}

func TestReadersShareAMeasurement(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := counting(time.Millisecond, new(error))
		var readers sync.WaitGroup
		for range 10 {
			readers.Go(func() { expect(t, g, time.Second, 1, time.Millisecond) })
		}
		readers.Wait()
		expect(t, g, time.Second, 1, 0)
		expect(t, g, 0, 2, time.Millisecond)
	})
}

func TestASlowMeasurementKeepsNoOneWaitingAndThenRests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := counting(time.Hour, new(error))
		expect(t, g, 0, 0, maxWait)
		expect(t, g, 0, 0, 0)
		time.Sleep(time.Hour)
		expect(t, g, 0, 1, 0)
		time.Sleep(2 * time.Hour)
		expect(t, g, 0, 1, maxWait)
		time.Sleep(time.Hour)
	})
}

func TestAFailureLeavesTheLastValueWithItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var failure error
		g, first := counting(time.Millisecond, &failure), time.Now()
		expect(t, g, 0, 1, time.Millisecond)
		failure = errors.New("broken")
		if got, at := g.read(t.Context(), time.Now()); got != 1 || !at.Equal(first) {
			t.Errorf("read %d of %v", got, at)
		}
	})
}
