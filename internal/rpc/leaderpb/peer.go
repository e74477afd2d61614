package leaderpb

import "github.com/scout-archive/scout/internal/rpc"

// NewPeer returns the server that passes the leader's questions to a node's services.
func NewPeer(serve rpc.Relay) PeerServer { return peer{serve: serve} }

type peer struct {
	UnimplementedPeerServer
	serve rpc.Relay
}

// Ask sends a service's failure as an answer. A gRPC error then always means that the way to
// the node has failed, which the leader must tell apart, since it asks another agent in that case.
func (p peer) Ask(in *Question, out Peer_AskServer) error {
	ctx := out.Context()
	err := p.serve(ctx, in.GetMethod(), in.GetBody(), func(body []byte) error { return out.Send(&Answer{Body: body}) })
	if err == nil || ctx.Err() != nil {
		return ctx.Err()
	}
	return out.Send(&Answer{Failure: rpc.NewError(err)})
}
