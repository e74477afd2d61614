package inode

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/rpc/peerpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Register adds the services that other nodes reach through KernelOf and OpenForWriting.
func (s *Store) Register(services grpc.ServiceRegistrar) {
	peerpb.RegisterKernelServer(services, kernelServer{store: s})
	peerpb.RegisterWritersServer(services, writersServer{writers: &s.Writers})
}

type kernelServer struct {
	peerpb.UnimplementedKernelServer
	store *Store
}

func (k kernelServer) InvalidateAll(context.Context, *emptypb.Empty) (*emptypb.Empty, error) {
	k.store.Node.Revoker.InvalidateAll()
	return &emptypb.Empty{}, nil
}

func (k kernelServer) Grew(ctx context.Context, in *peerpb.Growth) (*peerpb.Watching, error) {
	g := Growth{Ino: format.Ino(in.Ino), Size: in.Size, Version: format.DataVersion(in.DataVersion), Watched: in.Watched, Shared: in.Shared}
	return &peerpb.Watching{Watching: k.store.tellKernel(ctx, g)}, nil
}

func (k kernelServer) FreeReservations(context.Context, *emptypb.Empty) (*peerpb.Trims, error) {
	k.store.freeOwnReservations()
	return &peerpb.Trims{Count: k.store.Node.Pool.Trims()}, nil
}
