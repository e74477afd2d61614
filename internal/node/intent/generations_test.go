package intent

import (
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// next does what a node does at each interval, and reports whether it would tell the leader.
func next(g *Generations) bool {
	oldest, ok := g.Advance()
	return ok && g.Retire(oldest)
}

func TestAnOperationKeepsTheIntentsThatItMayRelyOn(t *testing.T) {
	g := NewGenerations()
	next(g)
	next(g)
	entered := g.Enter()
	for range 5 {
		next(g)
	}
	if entered != 3 || g.Oldest() != 2 {
		t.Fatalf("with an operation in generation %d, the oldest is %d; want 3 and 2", entered, g.Oldest())
	}
	g.Leave(entered)
	next(g)
	if g.Oldest() != 3 {
		t.Errorf("after it has left, the oldest is %d", g.Oldest())
	}
}

func TestAnIdleNodeSoonStopsTellingTheLeader(t *testing.T) {
	g := NewGenerations()
	g.Leave(g.Enter())
	for i, want := range []bool{false, false, true, false, false} {
		if got := next(g); got != want {
			t.Errorf("interval %d tells the leader: %v", i+1, got)
		}
	}
}

func TestOnlyAMembersOwnRecentIntentIsRenewed(t *testing.T) {
	stored := format.Intent{Member: 1, Generation: 5, End: 100}
	for _, want := range []format.Intent{
		{Member: 1, Generation: 5, End: 100},
		{Member: 1, Generation: 6, End: 100},
		{Member: 1, Generation: 7},
		{Member: 2, Generation: 5},
	} {
		if got := Renew(stored, want.Member, want.Generation); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}

func TestIntentsEndSoonAfterTheLastOverwrite(t *testing.T) {
	g := NewGenerations()
	run := func(ticks int, overwriting bool) {
		for range ticks {
			if overwriting {
				g.NoteOverwrite()
			}
			for range g.Due() {
				oldest, _ := g.Advance()
				g.Retire(oldest)
			}
		}
	}
	run(int(14*time.Second/Tick), true)
	if g.Oldest() != 1 {
		t.Errorf("a node that keeps overwriting has voided the generations before %d", g.Oldest())
	}
	run(int(2*time.Second/Tick), false)
	if g.Oldest() <= 1 {
		t.Error("the intents of an idle node are still in force")
	}
	if due := g.Due(); due != 0 {
		t.Errorf("%d more generations are due", due)
	}
}
