package socket

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/rpc"
)

// admit returns the context in which package admin serves a request.
func admit(ctx context.Context) (context.Context, error) {
	p, _ := peer.FromContext(ctx)
	c := p.AuthInfo.(*client) // every connection has passed the gate
	if c.protocol < rpc.OldestProtocol {
		return nil, tooOld(c.protocol, rpc.OldestProtocol)
	}
	caller := c.caller
	caller.ReadOnly = len(metadata.ValueFromIncomingContext(ctx, readOnlyHeader)) > 0
	return admin.WithCaller(ctx, &caller), nil
}

// encodeFailure hides any gRPC status among the causes, such as one from etcd. The
// client would take its code for a failure of this connection.
func encodeFailure(err error) error { return rpc.ToStatus(rpc.NewError(err).Err()) }

// serveUnary is the server's grpc.UnaryServerInterceptor.
func serveUnary(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	ctx, err := admit(ctx)
	if err == nil {
		err = rpc.RequireKnown(request.(proto.Message))
	}
	if err != nil {
		return nil, encodeFailure(err)
	}
	reply, err := handle(ctx, request)
	return reply, encodeFailure(err)
}

// serveStream is the server's grpc.StreamServerInterceptor.
func serveStream(server any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	ctx, err := admit(stream.Context())
	if err == nil {
		err = handle(server, admittedStream{stream, ctx})
	}
	return encodeFailure(err)
}

type admittedStream struct {
	grpc.ServerStream
	ctx context.Context
}

func (s admittedStream) Context() context.Context { return s.ctx }

func (s admittedStream) RecvMsg(request any) error {
	if err := s.ServerStream.RecvMsg(request); err != nil {
		return rpc.FromStatus(err)
	}
	return rpc.RequireKnown(request.(proto.Message))
}

func refuseUnknown(_ any, stream grpc.ServerStream) error {
	method, _ := grpc.MethodFromServerStream(stream)
	return rpc.UnknownMethod(method)
}
