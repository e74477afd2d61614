package jobboard

import (
	"github.com/scout-archive/scout/internal/rpc/boardpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxWaitingMail is the bytes of mail from which a round takes no more.
const maxWaitingMail = 2 << 20

// A round is one attempt at a job.
type round struct {
	name          jobName
	work          string
	phase, phases uint32
	broken        bool
	// workers has all that ever joined. present counts those that have not left, and
	// atStart those that there were when the phase began.
	workers          []*worker
	present, atStart int
	waitingMail      int
}

// A worker is what the board knows of one, as of its last report.
type worker struct {
	round    *round
	number   uint32
	node     format.MemberID
	sequence uint64 // of its next call
	finished uint32
	room     int // less the tasks in its inbox
	failures *boardpb.Failures
	inbox    []*boardpb.Mail
}

func (r *round) isOver() bool { return r.phase == r.phases }

func (r *round) admit(node format.MemberID) *worker {
	w := &worker{round: r, number: uint32(len(r.workers) + 1), node: node}
	r.workers = append(r.workers, w)
	r.present++
	return w
}

func weightOf(m *boardpb.Mail) int { return len(m.GetBody()) + 128 }

// exchange takes a worker's report, and hands it its mail.
func (r *round) exchange(w *worker, report *boardpb.Report) *boardpb.Reply {
	reply := &boardpb.Reply{State: boardpb.Reply_RUNNING, Worker: w.number, Mail: w.inbox}
	for _, m := range w.inbox {
		r.waitingMail -= weightOf(m)
	}
	w.finished, w.failures = report.GetFinished(), report.GetFailures()
	w.room, w.inbox = int(report.GetRoom())-len(w.inbox), nil
	reply.Refused = len(report.GetMail()) > 0 && r.waitingMail >= maxWaitingMail
	if !reply.Refused {
		for _, m := range report.GetMail() {
			r.post(w, m)
		}
	}
	// The report was made before this reply, which gives the worker more to do.
	if reply.Refused || len(reply.Mail) > 0 {
		w.finished = 0
	}
	if r.broken {
		return &boardpb.Reply{}
	}
	r.advance()
	reply.Phase, reply.Workers = r.phase, uint32(r.atStart)
	reply.Wanted, reply.Failures = r.describeOthers(w)
	return reply
}

// post puts mail in an inbox. Mail that cannot be delivered would be work left undone, so it breaks the round.
func (r *round) post(from *worker, m *boardpb.Mail) {
	if int(m.GetWorker()) > len(r.workers) || r.isOver() {
		r.broken = true
		return
	}
	to := r.roomiest(from)
	if m.GetWorker() != 0 {
		to = r.workers[m.GetWorker()-1]
	}
	to.inbox = append(to.inbox, &boardpb.Mail{Worker: from.number, Body: m.GetBody()})
	to.room--
	r.waitingMail += weightOf(m)
}

// roomiest returns the other worker that has most room, or the sender if it is alone.
func (r *round) roomiest(sender *worker) *worker {
	best := sender
	for _, w := range r.workers {
		if w != sender && (best == sender || w.room > best.room) {
			best = w
		}
	}
	return best
}

// advance ends the phase if nobody has anything left to do in it.
func (r *round) advance() {
	for _, w := range r.workers {
		if w.finished <= r.phase || len(w.inbox) > 0 {
			return
		}
	}
	r.phase, r.atStart = min(r.phase+1, r.phases), len(r.workers)
}

// describeOthers returns a worker's share of the room that the others have, and their failures.
func (r *round) describeOthers(self *worker) (wanted uint32, failures *boardpb.Failures) {
	room, others := 0, max(len(r.workers)-1, 1)
	failures = new(boardpb.Failures)
	for _, w := range r.workers {
		if w != self {
			room += max(w.room, 0)
			failures.All += w.failures.GetAll()
			failures.Uncopied += w.failures.GetUncopied()
		}
	}
	return uint32((room + others - 1) / others), failures
}
