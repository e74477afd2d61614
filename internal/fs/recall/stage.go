package recall

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A filesMethod is a method of the agent that deals with whole files.
type filesMethod func(context.Context, *agentpb.FilesRequest, ...grpc.CallOption) (*agentpb.Outcomes, error)

// askForEach returns a failure, or nil, for each file.
func askForEach(ctx context.Context, method filesMethod, inos []format.Ino) ([]error, error) {
	failures := make([]error, 0, len(inos))
	for batch := range slices.Chunk(inos, agentpb.MaxFiles) {
		answer, err := method(ctx, &agentpb.FilesRequest{Inos: rpc.Numbers[uint64](batch), Uid: inode.RequesterOf(ctx).UID})
		if err != nil {
			return nil, err
		}
		some, err := answer.Failures(len(batch))
		if err != nil {
			return nil, err
		}
		failures = append(failures, some...)
	}
	return failures, nil
}

// stageAmong gives each agent the files whose readers it would serve.
func (c *Agents) stageAmong(ctx context.Context, agents int, inos []format.Ino) ([]error, error) {
	shares, places := make([][]format.Ino, agents), make([][]int, agents)
	for i, ino := range inos {
		at, _ := c.queue.Locate(ctx, ino) // the agent meets the same error
		agent := at.Affinity % uint32(agents)
		shares[agent], places[agent] = append(shares[agent], ino), append(places[agent], i)
	}
	failures := make([]error, len(inos))
	asking, ctx := errgroup.WithContext(ctx)
	for agent, share := range shares {
		asking.Go(func() error {
			some, err := askForEach(ctx, c.Agent(node.Route{Affinity: uint32(agent)}).StageFiles, share)
			for i, failure := range some {
				failures[places[agent][i]] = failure
			}
			return err
		})
	}
	if err := asking.Wait(); err != nil {
		return nil, err
	}
	return failures, nil
}

// Stage returns once an agent has brought a range of a file online. With none running, it waits for one.
func (c *Agents) Stage(ctx context.Context, ino format.Ino, offset, length uint64) error {
	waits := &c.node.Counters().StageWaits
	defer waits.Leave(waits.Enter())
	waiter := c.newWaiter(ctx, ino, length)
	switch {
	case c.HeldOutside(ctx, ino):
		// Such a file takes no turn, since only its agent can release it to make room for the next.
		_, err := c.askOutside(ctx, agentpb.OutsideClient.Stage, &agentpb.OutsideRequest{Ino: uint64(ino), Offset: offset, Length: length}, waiter)
		return err
	case inode.StageReasonOf(ctx) == inode.ToKeep:
		return c.stageInTurn(ctx, waiter, func(ctx context.Context) error { return c.askToStage(ctx, ino, offset, length, waiter) })
	}
	return c.askToStage(ctx, ino, offset, length, waiter)
}

func (c *Agents) askToStage(ctx context.Context, ino format.Ino, offset, length uint64, waiter *leaderpb.Waiter) error {
	at, _ := c.queue.Locate(ctx, ino) // the agent meets the same error
	answer, err := c.Agent(node.Route{Wait: true, Affinity: at.Affinity, Waiter: waiter}).Stage(ctx, &agentpb.StageRequest{
		Ino: uint64(ino), Offset: offset, Length: length,
		Uid: inode.RequesterOf(ctx).UID, Reason: agentpb.StageRequest_Reason(inode.StageReasonOf(ctx)),
	})
	if err != nil {
		return err
	}
	failures, err := answer.Failures(1)
	if err != nil || failures[0] == nil {
		return err
	}
	if c.HeldOutside(ctx, ino) {
		return nil // it has been changed and released meanwhile, and the caller will look again
	}
	for _, expected := range []error{syscall.ENOSPC, syscall.ESTALE} {
		if errors.Is(failures[0], expected) {
			return expected
		}
	}
	return fmt.Errorf("stage inode %d: %w", ino, failures[0])
}
