package leader

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/leader/internal/heartbeat"
)

var (
	errDeposed  = errors.New("a newer leader has claimed the volume")
	errResigned = errors.New("the leader has resigned")
)

// A term is one node's time as the leader, from its claim until it resigns or is deposed.
// Nothing in memory carries over from one term to the next.
type term struct {
	nonce      uint64 // of this node
	log        *slog.Logger
	leadership election.Leadership
	life       *lifetime
	closed     chan struct{} // closed when close returns

	commits *committer
	members *memberTable
	leases  *leaseKeeper
	fencer  *fencer
	relay   *relay
}

// A lifetime lets the parts of a term end it, and learn that it has ended.
type lifetime struct {
	ctx   context.Context
	stop  context.CancelCauseFunc
	tasks sync.WaitGroup // the goroutines that must return before the slot is released
}

func newLifetime() *lifetime {
	l := &lifetime{}
	l.ctx, l.stop = context.WithCancelCause(context.Background())
	return l
}

// unavailable returns the error that tells a member to repeat its request to the next
// leader. The term must have ended.
func (l *lifetime) unavailable() error {
	return status.Error(codes.Unavailable, context.Cause(l.ctx).Error())
}

// startTerm takes over the volume and starts to serve. The term lasts until it is closed
// or deposed, or until answering ends, which means that the path to the device hangs.
func startTerm(ctx, answering context.Context, o Options, leadership election.Leadership, heartbeats *heartbeat.Watcher) (*term, error) {
	commits, err := claimant{Options: o}.takeOver(ctx)
	if err != nil {
		return nil, err
	}
	life := newLifetime()
	members := newMemberTable(life, commits.state, &commits.root, o.Log)
	commits.life = life
	commits.compactor.members = members
	fencer := &fencer{life: life, commits: commits, members: members, vol: o.Volume, noKill: o.NoKill, log: o.Log}
	t := &term{
		nonce: o.Nonce, log: o.Log, leadership: leadership, life: life, closed: make(chan struct{}),
		commits: commits, members: members, fencer: fencer,
		leases: &leaseKeeper{
			life: life, leadership: leadership, heartbeat: heartbeat.NewWriter(o.Volume, commits.slot.index),
			commits: commits, members: members, fencer: fencer,
		},
		relay: &relay{life: life, members: members, trust: o.Trust, waiters: map[*waiter]struct{}{}},
	}

	// The heartbeats must be read after the claim is written; see heartbeat.
	t.leases.backdateSilence(heartbeats.Read(o.Volume))
	members.checkRecovered()
	t.log.Info("leading", slog.Uint64("term", uint64(commits.slot.claim.Term)))
	life.tasks.Go(func() { life.stop(t.commits.run()) })
	life.tasks.Go(func() { life.stop(t.leases.run()) })
	go t.resignIfHung(answering)
	return t, nil
}

// resignIfHung lets another node lead if this one's path hangs. It keeps watching after
// the term has been stopped, because close waits for the device before it resigns, and
// would otherwise hold the leadership for as long as the path hangs.
func (t *term) resignIfHung(answering context.Context) {
	select {
	case <-answering.Done():
		t.log.Error("giving up the lead", slog.String("cause", context.Cause(answering).Error()))
		t.life.stop(context.Cause(answering))
		t.leadership.Resign()
	case <-t.closed:
	}
}

// close ends the term. It releases the slot only after the term's goroutines have
// returned, because a successor may reuse a released slot and its space at once.
func (t *term) close() error {
	defer close(t.closed)
	t.life.stop(errResigned)
	t.life.tasks.Wait()
	defer t.leadership.Resign()
	return t.commits.slot.release()
}
