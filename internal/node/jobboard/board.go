package jobboard

import (
	"sync"

	"github.com/scout-archive/scout/internal/rpc/boardpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// These bound what a user can have the board keep. Further workers wait.
const (
	maxRoundsOfUser   = 64
	maxWorkersOfRound = 1024
)

type jobName struct {
	uid  uint32
	name string
}

// A Board has the rounds that are running. It does no I/O. The zero Board is
// empty, and it is safe for concurrent use.
type Board struct {
	mu      sync.Mutex
	rounds  map[jobName]*round // but for those that are over
	workers map[uint64]*worker
}

// Exchange answers a worker's call.
func (b *Board) Exchange(call *boardpb.Call) *boardpb.Reply {
	b.mu.Lock()
	defer b.mu.Unlock()
	report, w := call.GetReport(), b.workers[call.GetWorker()]
	if w == nil && report.GetJoin() != nil && !report.GetLeave() {
		w = b.admit(call)
		if w == nil {
			return &boardpb.Reply{State: boardpb.Reply_WAITING}
		}
	}
	switch {
	case w == nil:
		return &boardpb.Reply{}
	case report.GetLeave():
		b.remove(call.GetWorker())
		return &boardpb.Reply{}
	case call.GetSequence() != w.sequence: // an answer has been lost, and its mail with it
		w.round.broken = w.round.broken || !w.round.isOver()
		return &boardpb.Reply{}
	case w.round.broken:
		return &boardpb.Reply{}
	}
	w.sequence++
	reply := w.round.exchange(w, report)
	if w.round.isOver() {
		b.freeName(w.round)
	}
	return reply
}

// admit returns nil if the worker must wait. A broken round keeps its name until all have
// left it, since until then they may still be writing.
func (b *Board) admit(call *boardpb.Call) *worker {
	if b.rounds == nil {
		b.rounds, b.workers = map[jobName]*round{}, map[uint64]*worker{}
	}
	join := call.GetReport().GetJoin()
	name := jobName{call.GetUid(), join.GetName()}
	r := b.rounds[name]
	if r == nil && b.roundsOf(name.uid) < maxRoundsOfUser {
		r = &round{name: name, work: join.GetWork(), phases: join.GetPhases(), atStart: 1}
		b.rounds[name] = r
	}
	if r == nil || r.broken || r.work != join.GetWork() || r.phases != join.GetPhases() || len(r.workers) == maxWorkersOfRound {
		return nil
	}
	w := r.admit(format.MemberID(call.GetNode()))
	b.workers[call.GetWorker()] = w
	return w
}

func (b *Board) roundsOf(uid uint32) (count int) {
	for name := range b.rounds {
		if name.uid == uid {
			count++
		}
	}
	return count
}

func (b *Board) remove(id uint64) {
	r := b.workers[id].round
	delete(b.workers, id)
	r.broken = r.broken || !r.isOver()
	r.present--
	if r.present == 0 {
		b.freeName(r)
	}
}

func (b *Board) freeName(r *round) {
	if b.rounds[r.name] == r {
		delete(b.rounds, r.name)
	}
}

// nodes returns the nodes that have workers.
func (b *Board) nodes() map[format.MemberID]bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	nodes := map[format.MemberID]bool{}
	for _, w := range b.workers {
		nodes[w.node] = true
	}
	return nodes
}

// removeNode removes the workers of a node.
func (b *Board) removeNode(node format.MemberID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for id, w := range b.workers {
		if w.node == node {
			b.remove(id)
		}
	}
}
