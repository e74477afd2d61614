package share

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/rpc/boardpb"
)

const (
	// The pause between two reports doubles from minPause to maxPause while nothing happens.
	minPause, maxPause = time.Millisecond, 32 * time.Millisecond
	// maxOutbox and maxOutboxBytes are the mail from which a sender waits.
	maxOutbox, maxOutboxBytes = 1024, 1 << 20
)

// ErrBroken ends a round that cannot be finished. The worker may join the next.
var ErrBroken = errors.New("the job has lost a worker")

// A Board answers a worker's reports.
type Board interface {
	Exchange(*boardpb.Report) (*boardpb.Reply, error)
}

// Options say which round a worker joins, and what it does there.
type Options struct {
	Board Board
	Join  *boardpb.Join
	// Tasks is how many the worker would run at once.
	Tasks int
	// Run does a task. It is called concurrently, with the number of the worker that sent it.
	Run func(from uint32, body []byte)
	// Failures returns the worker's so far.
	Failures func() *boardpb.Failures
	// Abort is told if the round is broken or the board is out of reach. It must end the worker's context.
	Abort func(error)
}

// A Worker takes part in one round. It is safe for concurrent use.
type Worker struct {
	o   Options
	ctx context.Context
	// urgent cuts short the pause before the next report.
	urgent chan struct{}
	// active has the loop that reports, and the tasks.
	active sync.WaitGroup

	mu sync.Mutex // guards the rest
	// changed is signalled after each reply, and when ctx ends.
	changed     sync.Cond
	last        *boardpb.Reply
	finished    uint32
	running     int
	wanted      int
	outbox      []*boardpb.Mail
	outboxBytes int
}

// New returns a worker that runs until ctx ends. It must leave, whether or not it could join.
func New(ctx context.Context, o Options) *Worker {
	w := &Worker{o: o, ctx: ctx, urgent: make(chan struct{}, 1)}
	w.changed.L = &w.mu
	context.AfterFunc(ctx, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.changed.Broadcast()
	})
	return w
}

// Join waits until the worker is in a round. From then on it runs the tasks that it is given.
func (w *Worker) Join() error {
	for w.ctx.Err() == nil {
		reply, err := w.o.Board.Exchange(&boardpb.Report{Join: w.o.Join, Room: uint32(w.o.Tasks)})
		switch {
		case err != nil:
			return err
		case reply.GetState() == boardpb.Reply_WAITING:
			w.pause(maxPause)
		case reply.GetState() == boardpb.Reply_RUNNING:
			w.accept(reply, 0)
			w.active.Go(w.reportLoop)
			return nil
		default:
			return ErrBroken
		}
	}
	return context.Cause(w.ctx)
}

// Leave waits for the worker's tasks, and only then lets the next round begin. Its context must have ended.
func (w *Worker) Leave() {
	w.active.Wait()
	_, _ = w.o.Board.Exchange(&boardpb.Report{Leave: true}) // if scoutd is out of reach, it leaves for the worker
}

// State returns the board's last reply, which the caller must not change.
func (w *Worker) State() *boardpb.Reply {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.last
}

// Offer gives a task to another worker, if one has room. Only then does it ask for the task's body.
func (w *Worker) Offer(body func() []byte) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.wanted <= 0 || w.outboxIsFull() {
		return false
	}
	w.wanted--
	w.post(0, body())
	return true
}

// Send gives a task to the worker with some number. It waits while much mail is unsent.
func (w *Worker) Send(to uint32, body []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.outboxIsFull() && w.ctx.Err() == nil {
		w.changed.Wait()
	}
	if w.ctx.Err() == nil {
		w.post(to, body)
	}
}

// Finish says that the worker has done its own part of the next phase, and waits until that phase is over.
func (w *Worker) Finish() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.finished++
	w.hurry()
	for w.last.GetPhase() < w.finished && w.ctx.Err() == nil {
		w.changed.Wait()
	}
}

func (w *Worker) outboxIsFull() bool {
	return len(w.outbox) >= maxOutbox || w.outboxBytes >= maxOutboxBytes
}

func (w *Worker) post(to uint32, body []byte) {
	w.outbox = append(w.outbox, &boardpb.Mail{Worker: to, Body: body})
	w.outboxBytes += len(body)
	w.hurry()
}

func (w *Worker) hurry() {
	select {
	case w.urgent <- struct{}{}:
	default:
	}
}

// pause reports whether it was cut short.
func (w *Worker) pause(length time.Duration) bool {
	select {
	case <-time.After(length):
		return false
	case <-w.urgent:
	case <-w.ctx.Done():
	}
	return true
}

func (w *Worker) reportLoop() {
	for pause := minPause; w.State().GetPhase() < w.o.Join.GetPhases(); pause = min(2*pause, maxPause) {
		if w.pause(pause) {
			pause = minPause
		}
		report := w.report()
		// Work that was cut short ends too, and must not be reported as finished.
		if w.ctx.Err() != nil {
			return
		}
		reply, err := w.o.Board.Exchange(report)
		if err == nil && reply.GetState() != boardpb.Reply_RUNNING {
			err = ErrBroken
		}
		if err != nil {
			w.o.Abort(err)
			return
		}
		w.accept(reply, len(report.GetMail()))
	}
}

// report takes all its parts at one moment, so a worker that says it is idle has sent all its mail and failures.
func (w *Worker) report() *boardpb.Report {
	w.mu.Lock()
	defer w.mu.Unlock()
	report := &boardpb.Report{Room: uint32(max(w.o.Tasks-w.running, 0)), Failures: w.o.Failures(), Mail: slices.Clone(w.outbox)}
	if w.running == 0 {
		report.Finished = w.finished
	}
	return report
}

// accept starts the tasks of a reply to a report that had so many mails.
func (w *Worker) accept(reply *boardpb.Reply, sent int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !reply.GetRefused() {
		for _, m := range w.outbox[:sent] {
			w.outboxBytes -= len(m.GetBody())
		}
		w.outbox = slices.Delete(w.outbox, 0, sent)
	}
	w.last, w.wanted = reply, int(reply.GetWanted())-len(w.outbox)
	w.running += len(reply.GetMail())
	for _, m := range reply.GetMail() {
		w.active.Go(func() { w.run(m) })
	}
	w.changed.Broadcast()
}

func (w *Worker) run(m *boardpb.Mail) {
	w.o.Run(m.GetWorker(), m.GetBody())
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running--
	w.hurry()
}
