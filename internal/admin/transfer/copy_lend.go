package transfer

import (
	"bytes"

	"github.com/scout-archive/scout/internal/rpc/boardpb"
)

// The worker that begins a large file owns it. It may lend chunks to others, which write them into
// its partial file, make them durable, and only then answer. The owner alone marks chunks and
// publishes the file, so that needs no lock between hosts. A chunk that another worker cannot
// write, for whatever cause, comes back, and only the owner's own failure is reported.

// lend gives a chunk to another worker, if one has room.
func (l *largeCopy) lend(i int) bool {
	s := l.sharing
	if s == nil || len(l.Done) == 1 {
		return false
	}
	source, answer := l.sourceHash(), make(chan bool, 1)
	t := &boardpb.Task{
		Kind: boardpb.Task_CHUNK, Paths: []string{l.file.a.Path}, InOrder: l.inOrder,
		SourceHash: source[:], Chunk: uint32(i), Id: s.lastLoan.Add(1),
	}
	s.loans.Store(t.GetId(), (chan<- bool)(answer))
	if !s.offer(t) {
		s.loans.Delete(t.GetId())
		return false
	}
	l.movers.startBeside(func() {
		select {
		case written := <-answer:
			l.movers.start(func() { l.takeBack(i, written) })
		case <-l.ctx.Done():
			l.markChunk(i, false, inDestination(l.ctx.Err()))
		}
	})
	return true
}

func (l *largeCopy) takeBack(i int, written bool) {
	if !written {
		l.moveChunk(i)
		return
	}
	from, to := l.bounds(i)
	l.Counts.Passed.Add(to - from)
	l.markChunk(i, true, nil)
}

// writeLentChunk reports whether a task's chunk is durable in the owner's partial file.
func writeLentChunk(c *copier, t *boardpb.Task) bool {
	page := c.stat(c.a, t.GetPaths())
	if len(page) != 1 || page[0].Err != nil {
		return false
	}
	l := c.newLargeCopy(item{a: page[0], b: c.copyOf(&page[0])})
	source := l.sourceHash()
	// A source that has changed, or looks different on this host, has another hash.
	if !bytes.Equal(source[:], t.GetSourceHash()) || int(t.GetChunk()) >= l.chunks() {
		return false
	}
	var err error
	l.Partial, err = c.b.Join(&l.file.b, source, l.chunks())
	if err != nil {
		return false
	}
	from, to := l.bounds(int(t.GetChunk()))
	c.Counts.Found.Add(to - from)
	_, f := l.move(from, to)
	return l.end(f) == nil
}

func (s *sharing) answerLoan(owner uint32, loan *boardpb.Task, written bool) {
	answer := &boardpb.Task{Kind: boardpb.Task_CHUNK_RETURNED, Id: loan.GetId()}
	if written {
		answer.Kind = boardpb.Task_CHUNK_WRITTEN
	}
	s.send(owner, answer)
}

func (s *sharing) endLoan(answer *boardpb.Task) {
	if waiter, ok := s.loans.LoadAndDelete(answer.GetId()); ok {
		waiter.(chan<- bool) <- answer.GetKind() == boardpb.Task_CHUNK_WRITTEN
	}
}
