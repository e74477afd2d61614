package node

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// waited returns how long a commit is held back for callers who do not change.
func waited(g *groupCommit, syncers int, urgent bool) time.Duration {
	began := time.Now()
	g.wait(nil, func() (int, bool) { return syncers, urgent })
	return time.Since(began)
}

func TestACommitWaitsOnlyForCallersWhoAreExpected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for name, c := range map[string]struct {
			before, now             int
			urgentBefore, urgentNow bool
			want                    time.Duration
		}{
			"one is missing":             {before: 3, now: 2, want: groupWait},
			"all are there":              {before: 3, now: 3},
			"a lone caller":              {before: 1, now: 1},
			"a full transaction":         {before: 3, now: 0},
			"another node waits":         {before: 3, now: 2, urgentNow: true},
			"the last commit lost locks": {before: 3, now: 2, urgentBefore: true},
		} {
			var g groupCommit
			g.committed(c.before, c.urgentBefore)
			if got := waited(&g, c.now, c.urgentNow); got != c.want {
				t.Errorf("%s: waited %v, want %v", name, got, c.want)
			}
		}
	})
}

func TestACommitBeginsAsTheLastCallerArrives(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var syncers atomic.Int32
		syncers.Store(1)
		g, wake, began := groupCommit{size: 3}, make(chan struct{}, 1), time.Now()
		for _, after := range []time.Duration{groupWait / 4, groupWait / 2} {
			time.AfterFunc(after, func() {
				syncers.Add(1)
				wake <- struct{}{}
			})
		}
		g.wait(wake, func() (int, bool) { return int(syncers.Load()), false })
		if got := time.Since(began); got != groupWait/2 {
			t.Errorf("waited %v", got)
		}
	})
}

func TestAWaitInVainIsNotSoonRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := groupCommit{size: 2}
		for i := range 40 {
			if got := waited(&g, 1, false); (got > 0) != (i%16 == 0) {
				t.Errorf("commit %d waited %v", i, got)
			}
		}
	})
}
