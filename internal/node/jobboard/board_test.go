package jobboard

import (
	"testing"

	"github.com/scout-archive/scout/internal/rpc/boardpb"
)

// A caller is a worker on a node of the same number.
type caller struct {
	board        *Board
	id, sequence uint64
}

func (c *caller) say(r *boardpb.Report) *boardpb.Reply {
	reply := c.board.Exchange(&boardpb.Call{Node: c.id, Worker: c.id, Sequence: c.sequence, Report: r})
	if reply.GetState() != boardpb.Reply_WAITING {
		c.sequence++
	}
	return reply
}

func (c *caller) join(work string) boardpb.Reply_State {
	return c.say(&boardpb.Report{Join: &boardpb.Join{Name: "job", Work: work, Phases: 1}, Room: 1}).GetState()
}

func twoWorkers(t *testing.T) (a, b, waiting *caller) {
	board := new(Board)
	a, b, waiting = &caller{board: board, id: 1}, &caller{board: board, id: 2}, &caller{board: board, id: 3}
	if a.join("x") != boardpb.Reply_RUNNING || b.join("x") != boardpb.Reply_RUNNING || waiting.join("other work") != boardpb.Reply_WAITING {
		t.Fatal("only those with the same work share a round")
	}
	return a, b, waiting
}

func TestAPhaseOutlastsItsMail(t *testing.T) {
	a, b, waiting := twoWorkers(t)
	idle, full := &boardpb.Report{Finished: 1}, []*boardpb.Mail{{Body: make([]byte, maxWaitingMail)}}
	for i, step := range []struct {
		who     *caller
		report  *boardpb.Report
		mail    int
		refused bool
		phase   uint32
	}{
		{who: b, report: idle},
		{who: a, report: &boardpb.Report{Finished: 1, Mail: full}},
		{who: a, report: &boardpb.Report{Finished: 1, Mail: full}, refused: true},
		{who: b, report: idle, mail: 1},
		{who: b, report: idle}, // a has yet to send what was refused
		{who: a, report: &boardpb.Report{Finished: 1, Mail: full}},
		{who: b, report: idle, mail: 1},
		{who: a, report: idle},
		{who: b, report: idle, phase: 1},
	} {
		if r := step.who.say(step.report); len(r.GetMail()) != step.mail || r.GetRefused() != step.refused || r.GetPhase() != step.phase {
			t.Fatalf("step %d: %d mails, refused %v, phase %d", i, len(r.GetMail()), r.GetRefused(), r.GetPhase())
		}
	}
	b.say(&boardpb.Report{Leave: true})
	if a.say(idle).GetPhase() != 1 || waiting.join("other work") != boardpb.Reply_RUNNING {
		t.Fatal("a round that is over is broken, or keeps its name")
	}
}

func TestARoundThatMayHaveLostWorkIsBroken(t *testing.T) {
	for name, mishap := range map[string]func(b *caller){
		"a worker leaves":  func(b *caller) { b.say(&boardpb.Report{Leave: true}) },
		"its node is lost": func(b *caller) { b.board.removeNode(2) },
		"mail to nobody":   func(b *caller) { b.say(&boardpb.Report{Mail: []*boardpb.Mail{{Worker: 3}}}) },
		"a repeated call": func(b *caller) {
			b.sequence--
			b.say(&boardpb.Report{})
		},
	} {
		a, b, next := twoWorkers(t)
		mishap(b)
		if a.say(&boardpb.Report{Finished: 1}).GetState() != boardpb.Reply_BROKEN || next.join("x") != boardpb.Reply_WAITING {
			t.Errorf("%s: the round goes on, or another has begun beside it", name)
		}
		a.say(&boardpb.Report{Leave: true})
		b.say(&boardpb.Report{Leave: true})
		if next.join("x") != boardpb.Reply_RUNNING {
			t.Errorf("%s: no new round begins", name)
		}
	}
}
