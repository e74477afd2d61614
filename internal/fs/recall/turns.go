package recall

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/heat"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/rpc/peerpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A file must be wholly online to be changed. Were all such files staged at once, each
// could hold a part of the device and none have enough. So they take turns:
//
//   - Calls on all nodes stand in one line, which is a lock that the leader grants in order.
//   - The first in line goes on as soon as its file fits on the device beside those that have a turn.
//   - Some of the device may be taken by files that cannot be released, which only an
//     attempt shows. A call that finds no room goes back in line, and at the front
//     tries again as each other turn ends. It fails once those could not make the difference.
//   - A call leaves the line once its file needs less room or no staging, and its
//     operation starts afresh. An open also leaves it once the file has lost its last name.
//
// Nobody holds a turn while waiting for one, but for files that lie idle, whose turns
// lapse. So there is no deadlock, even for one program that opens them all.

const (
	// turnPoll is how often the first in line looks at the turns of others.
	turnPoll = 20 * time.Millisecond
	// filePoll is how often each call in line looks at its own file.
	filePoll = 100 * time.Millisecond
	// smallTurn is the most data that is staged in one step, and so need not stand in line first.
	smallTurn = inode.MaxIO + blockdev.BlockSize
)

// errFileChanged ends a wait for a turn that the file no longer needs.
var errFileChanged = errors.New("the file has changed during the wait for its turn")

// A turnTaker stages one file whole.
type turnTaker struct {
	*Agents
	ticket *heat.Ticket
	// stage has the agent do it.
	stage  func(context.Context) error
	waiter *leaderpb.Waiter
	// needsName is set if the call is an open, and the file had a name when it began to wait.
	needsName bool
}

// stageInTurn calls stage once there is room for all of a file. It also returns nil
// if the file changes meanwhile, so the caller must look at it again.
func (c *Agents) stageInTurn(ctx context.Context, waiter *leaderpb.Waiter, stage func(context.Context) error) error {
	ino := format.Ino(waiter.GetIno())
	a, err := c.store.Attr(ctx, ino)
	if err != nil {
		return err
	}
	t := &turnTaker{Agents: c, ticket: c.store.Heat.TakeTicket(heat.Turn{Ino: ino, Bytes: a.Blocks * blockdev.BlockSize}), stage: stage, waiter: waiter}
	t.needsName = inode.IsOpening(ctx) && a.Nlink > 0
	err = t.take(ctx)
	t.ticket.End(err == nil)
	if errors.Is(err, errFileChanged) {
		return nil
	}
	return err
}

// take waits for the turn, and stages the file in it.
func (t *turnTaker) take(ctx context.Context) error {
	if t.ticket.Bytes <= smallTurn {
		t.ticket.Begin()
	} else if err := t.awaitFit(ctx); err != nil {
		return err
	}
	if err := t.stage(ctx); !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	t.ticket.Yield()
	return t.stageAtFront(ctx)
}

// awaitFit begins the turn once the file fits on the device beside the others that have one.
func (t *turnTaker) awaitFit(ctx context.Context) error {
	capacity, err := t.cluster.Capacity(ctx)
	if err != nil {
		return err
	}
	if t.ticket.Bytes > capacity {
		return syscall.ENOSPC
	}
	waiting, stop := t.listed(ctx)
	defer stop()
	return t.inLine(waiting, func() error {
		err := t.awaitOthers(waiting, func(others []heat.Turn) bool { return bytesOf(others)+t.ticket.Bytes <= capacity })
		if err == nil {
			t.ticket.Begin()
		}
		return err
	})
}

// stageAtFront keeps the front of the line, so that no later call takes the room that others leave.
func (t *turnTaker) stageAtFront(ctx context.Context) error {
	waiting, stop := t.listed(ctx)
	defer stop()
	return t.inLine(waiting, func() error {
		stop()
		for {
			others, err := t.attempt(ctx)
			if len(others) == 0 {
				return err
			}
			if err := t.awaitAnyEnd(ctx, others); err != nil {
				return err
			}
		}
	})
}

// attempt stages the file. If there is no room, it returns the turns whose end could make enough.
func (t *turnTaker) attempt(ctx context.Context) (others []heat.Turn, err error) {
	others, err = t.others(ctx)
	if err != nil {
		return nil, err
	}
	t.ticket.Begin()
	if err := t.stage(ctx); !errors.Is(err, syscall.ENOSPC) {
		return nil, err
	}
	t.ticket.Yield()
	// A turn may have ended during the attempt, and an idle one may have come back to life.
	later, err := t.others(ctx)
	if err != nil {
		return nil, err
	}
	others = append(slices.DeleteFunc(later, func(o heat.Turn) bool { return slices.Contains(others, o) }), others...)
	lacking, err := t.shortfall(ctx)
	switch {
	case err != nil:
		return nil, err
	case bytesOf(others) < lacking:
		return nil, syscall.ENOSPC
	}
	return others, syscall.ENOSPC
}

// shortfall returns how much more room the rest of the file needs than there is.
func (t *turnTaker) shortfall(ctx context.Context) (uint64, error) {
	a, err := t.store.Attr(ctx, t.ticket.Ino)
	if err != nil {
		return 0, err
	}
	usage, err := t.cluster.Usage(ctx)
	if err != nil {
		return 0, err
	}
	reserve, err := t.cluster.StagingReserve(ctx)
	needed := a.OfflineBytes + reserve
	return needed - min(needed, usage.Data.Free), err
}

func (t *turnTaker) awaitAnyEnd(ctx context.Context, turns []heat.Turn) error {
	waiting, stop := t.listed(ctx)
	defer stop()
	return t.awaitOthers(waiting, func(now []heat.Turn) bool {
		return slices.ContainsFunc(turns, func(was heat.Turn) bool { return !slices.Contains(now, was) })
	})
}

// inLine returns the error of atFront as it is, since a wrapped errno passes for the device's.
func (t *turnTaker) inLine(ctx context.Context, atFront func() error) error {
	var outcome error
	err := t.cluster.Exclusively(ctx, "turns", true, func() error {
		outcome = atFront()
		return nil
	})
	return cmp.Or(outcome, err)
}

// awaitOthers returns once the turns of other files pass a test.
func (t *turnTaker) awaitOthers(ctx context.Context, passes func([]heat.Turn) bool) error {
	for {
		others, err := t.others(ctx)
		if err != nil || passes(others) {
			return err
		}
		select {
		case <-time.After(turnPoll):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// others returns the turns of other files, on all nodes. A node that gives no
// answer is taken to have none.
func (t *turnTaker) others(ctx context.Context) (others []heat.Turn, _ error) {
	answers, _ := cluster.Poll(ctx, t.cluster, func(ctx context.Context, peer rpc.Relay) ([]*peerpb.Turn, error) {
		answer, err := peerpb.NewFilesClient(peer).GetTurns(ctx, &emptypb.Empty{})
		return answer.GetTurns(), err
	})
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	for _, in := range slices.Concat(answers...) {
		turn := heat.Turn{Ino: format.Ino(in.Ino), Bytes: in.Bytes}
		if turn.Ino != t.ticket.Ino && !slices.Contains(others, turn) {
			others = append(others, turn)
		}
	}
	return others, context.Cause(t.node.Context())
}

func bytesOf(turns []heat.Turn) (sum uint64) {
	for _, t := range turns {
		sum += t.Bytes
	}
	return sum
}

// listed shows the call among the waiters until stop is called, unless that comes at
// once. The context that it returns ends with ECANCELED if the waiter is cancelled,
// and with the error of watchFile.
func (t *turnTaker) listed(ctx context.Context) (_ context.Context, stop func()) {
	waiting, end := context.WithCancelCause(ctx)
	timer := time.AfterFunc(turnPoll, func() {
		go func() { end(t.watchFile(waiting)) }()
		_, err := t.Agent(node.Route{Wait: true, Waiter: t.waiter}).Wait(waiting, &emptypb.Empty{})
		if errors.Is(err, syscall.ECANCELED) {
			end(syscall.ECANCELED)
		}
	})
	return waiting, func() {
		timer.Stop()
		end(nil)
	}
}

// watchFile returns why the call should wait no longer, once that is so.
func (t *turnTaker) watchFile(ctx context.Context) error {
	for {
		a, err := t.store.Attr(ctx, t.ticket.Ino)
		switch {
		case err != nil:
			return err
		case t.needsName && a.Nlink == 0:
			// The kernel then looks the path up again, as if the open had come after the removal.
			// A write has to go on, since its descriptor can still read the file.
			return syscall.ESTALE
		case a.OfflineBytes == 0 || a.Blocks*blockdev.BlockSize < t.ticket.Bytes:
			return errFileChanged
		}
		select {
		case <-time.After(filePoll):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
