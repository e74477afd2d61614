package agent

import (
	"context"

	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
)

// Fixity returns a client for taking and verifying sums. An agent does that. With
// none running this node does, which must then be able to reach the repos.
func Fixity(m *member.Member) agentpb.FixityClient { return agentpb.NewFixityClient(toAgentOrSelf(m)) }

// LocalFixity is Fixity for files that are online, which this node can read as well as any.
func LocalFixity(m *member.Member) agentpb.FixityClient {
	return agentpb.NewFixityClient(withoutAgent(m))
}

// A fixityServer reads whole files for other nodes.
type fixityServer struct {
	agentpb.UnimplementedFixityServer
	repos reposServer
}

func (f fixityServer) Sum(in *agentpb.SumRequest, out agentpb.Fixity_SumServer) error {
	return f.repos.serve(out.Context(), in, func(ctx context.Context, s *session) error { return s.fixity.Sum(ctx, in, out.Send) })
}

func (f fixityServer) Verify(in *agentpb.VerifyRequest, out agentpb.Fixity_VerifyServer) error {
	return f.repos.serve(out.Context(), in, func(ctx context.Context, s *session) error { return s.fixity.Verify(ctx, in, out.Send) })
}
