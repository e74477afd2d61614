package recall

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// outsideFiles is how many files one call has the outside agents stage at once.
const outsideFiles = 8

// noOutsideAgent is the ErrNoAgent of a file that scoutd archive cannot help with.
type noOutsideAgent struct{}

func (noOutsideAgent) Error() string {
	return "an outside agent holds the file's data, and none is running; start it"
}

func (noOutsideAgent) Unwrap() error { return node.ErrNoAgent }

// HeldOutside reports whether a file has offline data that only an outside agent
// can stage. If it cannot tell, whoever tries to stage the file meets the same error.
func (c *Agents) HeldOutside(ctx context.Context, ino format.Ino) bool {
	a, err := c.store.Attr(ctx, ino)
	return err == nil && a.HeldOutside
}

// StageEitherWay has the outside agents stage the files that they hold, and gives the others to fromRepos.
func (c *Agents) StageEitherWay(ctx context.Context, inos []format.Ino, fromRepos func(context.Context, []format.Ino) ([]error, error)) ([]error, error) {
	failures := make([]error, len(inos))
	all := make([]int, len(inos))
	for i := range all {
		all[i] = i
	}
	rest, err := c.stageHeldOutside(ctx, inos, all, failures)
	if err != nil || len(rest) == 0 {
		return failures, err
	}
	others := make([]format.Ino, len(rest))
	for i, place := range rest {
		others[i] = inos[place]
	}
	some, err := fromRepos(ctx, others)
	var failed []int
	for i, failure := range some {
		failures[rest[i]] = failure
		if failure != nil {
			failed = append(failed, rest[i])
		}
	}
	if err != nil {
		return failures, err
	}
	// A file may have been changed meanwhile, and then released by an outside agent.
	_, err = c.stageHeldOutside(ctx, inos, failed, failures)
	return failures, err
}

// stageHeldOutside looks at the files in some places of inos. It stages those that are held
// outside, with their outcomes in the same places of failures, and returns the other places.
func (c *Agents) stageHeldOutside(ctx context.Context, inos []format.Ino, places []int, failures []error) (rest []int, _ error) {
	var asking errgroup.Group
	asking.SetLimit(outsideFiles)
	for _, i := range places {
		if !c.HeldOutside(ctx, inos[i]) {
			rest = append(rest, i)
			continue
		}
		asking.Go(func() error {
			_, failures[i] = c.askOutside(ctx, agentpb.OutsideClient.Stage, &agentpb.OutsideRequest{Ino: uint64(inos[i]), Length: format.MaxFileSize}, nil)
			return ctx.Err()
		})
	}
	return rest, asking.Wait()
}

// FillOutside reads a piece from an outside agent, by way of the leader. To stage
// it instead could wait for room, and so for the very copy that wants the piece.
func (c *Agents) FillOutside(ctx context.Context, p *filedata.ReadRequest) error {
	request := &agentpb.OutsideRequest{Ino: uint64(p.Ino), Offset: p.Offset, Length: p.Length, DataVersion: uint64(p.Version)}
	data, err := c.askOutside(ctx, agentpb.OutsideClient.Read, request, nil)
	if err == nil && copy(p.Data, data) != len(p.Data) {
		return errors.New("the outside agent's answer makes no sense; run the same version on every node")
	}
	return err
}

// An outsideMethod is a method of agentpb.OutsideClient.
type outsideMethod func(agentpb.OutsideClient, context.Context, *agentpb.OutsideRequest, ...grpc.CallOption) (grpc.ServerStreamingClient[agentpb.OutsideAnswer], error)

// askOutside waits for an agent to start only on behalf of a waiter.
func (c *Agents) askOutside(ctx context.Context, method outsideMethod, request *agentpb.OutsideRequest, waiter *leaderpb.Waiter) ([]byte, error) {
	route := node.Route{Outside: true, Affinity: c.lastOutside.Load(), Wait: waiter != nil, Waiter: waiter}
	answer, err := rpc.Last(method(agentpb.NewOutsideClient(c.node.Leader.To(route)), ctx, request))
	switch {
	case errors.Is(err, node.ErrNoAgent):
		return nil, noOutsideAgent{}
	case errors.Is(err, syscall.ECANCELED), err != nil && (ctx.Err() != nil || context.Cause(c.node.Context()) != nil):
		return nil, err
	case err != nil:
		return nil, &rpc.Error{Errno: uint32(syscall.EIO), Text: fmt.Sprintf("the outside agent could not supply inode %d: %v", request.Ino, err)}
	}
	c.lastOutside.Store(uint32(answer.Node))
	return answer.Data, answer.Failure.Unwrap() // bare, since a wrapped errno passes for the device's
}
