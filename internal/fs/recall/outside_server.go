package recall

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An OutsideAgent keeps copies of its own. Its methods return ErrNoAgent if it is
// about to leave, and the request then goes to another.
type OutsideAgent interface {
	// Stage returns once no part of a range of a file is held outside.
	Stage(ctx context.Context, ino format.Ino, r format.Run) error
	// Read returns up to MaxIO bytes of its copy of a version.
	Read(ctx context.Context, ino format.Ino, version format.DataVersion, r format.Run) ([]byte, error)
}

// RegisterOutside adds the service through which other nodes reach this one as an outside agent.
func RegisterOutside(services grpc.ServiceRegistrar, n *node.Node, agent OutsideAgent) {
	agentpb.RegisterOutsideServer(services, outsideServer{node: n, agent: agent})
}

type outsideServer struct {
	agentpb.UnimplementedOutsideServer
	node  *node.Node
	agent OutsideAgent
}

func (s outsideServer) Stage(in *agentpb.OutsideRequest, out agentpb.Outside_StageServer) error {
	err := s.agent.Stage(out.Context(), format.Ino(in.Ino), format.Run{Offset: in.Offset, Length: in.Length})
	return s.answer(out, nil, err)
}

func (s outsideServer) Read(in *agentpb.OutsideRequest, out agentpb.Outside_ReadServer) error {
	data, err := s.agent.Read(out.Context(), format.Ino(in.Ino), format.DataVersion(in.DataVersion), format.Run{Offset: in.Offset, Length: in.Length})
	return s.answer(out, data, err)
}

// answer ends the leader's search for an agent, unless another could do better.
func (s outsideServer) answer(out grpc.ServerStreamingServer[agentpb.OutsideAnswer], data []byte, err error) error {
	failure := agentpb.FileFailure(err)
	switch cause := failure.Unwrap(); {
	case err == nil:
	case errors.Is(err, node.ErrNoAgent) || context.Cause(s.node.Context()) != nil:
		return nil
	case !slices.Contains(conclusive, cause):
		return failure
	}
	return out.Send(&agentpb.OutsideAnswer{Node: uint64(s.node.ID()), Data: data, Failure: failure})
}

// conclusive is the causes that another agent would meet too.
var conclusive = []error{syscall.ENOSPC, syscall.ESTALE, inode.ErrVersionMoved}
