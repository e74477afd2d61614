// Package leader is the one node that changes a volume's tree.
//
// Every node is a Candidate. etcd picks which of them tries to lead, but
// safety rests on the device alone, in the manner of Disk Paxos: a new leader
// writes a claim to a slot of its own and then reads all slots, and a leader
// reads the claims again after each commit block, before it acknowledges. So
// of two leaders at least one sees the other, and the older one stops. A claim
// also names the only space where its owner writes tree blocks, and successors
// keep out of it until the owner is known to have stopped.
//
// The leader serves no metadata. It hands out locks, space and numbers in
// batches, commits the segments that members have written, plans compactions,
// renews members' leases, and fences members that stop renewing them. Every
// request can be repeated to the next leader.
//
// A leader that is deposed, or whose device fails, stops; it never
// acknowledges what it has not made durable. One whose path to the device hangs
// resigns without waiting for its I/O, which the claims make harmless.
package leader

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

var (
	errDeposed  = errors.New("a newer leader has claimed the volume")
	errResigned = errors.New("the leader has resigned")
)

// A leader is one term of office.
type leader struct {
	Options
	term   format.Term
	tenure election.Tenure
	ctx    context.Context
	stop   context.CancelCauseFunc
	tasks  sync.WaitGroup
	closed chan struct{} // once nothing of the term is left
	queue  chan *change

	root     atomic.Pointer[wire.Root] // of the last acknowledged commit
	requests atomic.Uint64
	heart    heart

	// Only the committing goroutine uses these.
	state     *volume.State
	seat      *seat
	space     *treeSpace
	planner   planner
	suspect   map[format.MemberID]writable
	changed   bool // the open batch has something to commit
	unflushed bool // and blocks that no member has flushed

	mu        sync.Mutex // guards the rest
	members   map[format.MemberID]*member
	locks     *lock.Table
	fileLocks fileLocks
	recovered bool          // every member of the last term has reported or been fenced
	roster    chan struct{} // closed and replaced when a member comes, goes or has synced
	lastOrder uint64        // id of the last SyncOrder
	questions uint32
	waiters   map[*waiter]struct{}
}

// lead takes over the volume and serves until it is stopped or deposed, or answering ends.
func lead(ctx, answering context.Context, o Options, tenure election.Tenure, pulse *pulse) (*leader, error) {
	l := &leader{
		Options: o, tenure: tenure, closed: make(chan struct{}), queue: make(chan *change, maxBatch),
		suspect: map[format.MemberID]writable{}, members: map[format.MemberID]*member{}, roster: make(chan struct{}),
		waiters: map[*waiter]struct{}{},
	}
	l.locks = lock.NewTable(lockEnv{l})
	if err := l.takeOver(ctx); err != nil {
		return nil, err
	}
	l.ctx, l.stop = context.WithCancelCause(context.Background())
	for id, m := range l.state.Members {
		if m.Standing == format.Active {
			l.members[id] = &member{id: id, record: m.Member}
		}
	}
	l.heart.count = rand.Uint64() >> 1
	l.backdate(pulse.take(l.Volume))
	l.checkRecovered()
	l.Log.Info("leading", slog.Uint64("term", uint64(l.term)))
	l.tasks.Go(func() { l.stop(l.commitLoop()) })
	l.tasks.Go(func() { l.stop(l.watchLoop()) })
	go l.resignIfHung(answering)
	return l, nil
}

// resignIfHung lets another node lead if this one's path hangs. It goes on
// watching while the term ends, since close waits for the device.
func (l *leader) resignIfHung(answering context.Context) {
	select {
	case <-answering.Done():
		l.Log.Error("giving up the lead", slog.String("cause", context.Cause(answering).Error()))
		l.stop(context.Cause(answering))
		l.tenure.Resign()
	case <-l.closed:
	}
}

// close ends the term. Once nothing of it can write, the claim says so.
func (l *leader) close() error {
	defer close(l.closed)
	l.stop(errResigned)
	l.tasks.Wait()
	defer l.tenure.Resign()
	return l.seat.release()
}
