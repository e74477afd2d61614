package fusedev

import (
	"testing"
	"time"
)

func TestTheListenerStopsSpinningOnABusyHost(t *testing.T) {
	for _, c := range []struct {
		name                 string
		yield, later, waited time.Duration
		want                 bool
	}{
		{name: "after a short yield", yield: 5 * time.Microsecond, want: true},
		{name: "with no request in sight", yield: 5 * time.Microsecond, later: spin, waited: spin},
		{name: "soon after losing a time slice", yield: 3 * time.Millisecond, later: 30 * time.Millisecond},
		{name: "long after losing a time slice", yield: 3 * time.Millisecond, later: 100 * time.Millisecond, want: true},
		{name: "a second after being frozen", yield: time.Hour, later: time.Second, want: true},
	} {
		var s spinner
		began := time.Now()
		s.yielded(began, began.Add(c.yield))
		now := began.Add(c.yield + c.later)
		if got := s.shouldSpin(now.Add(-c.waited), now); got != c.want {
			t.Errorf("%s: spins = %v, want %v", c.name, got, c.want)
		}
	}
}
