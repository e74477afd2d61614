package admin

import (
	"google.golang.org/grpc"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
)

// Repos returns the service that passes work on the repos to whoever does it.
// Anyone may see their status. All else is for an administrator.
func (s *Service) Repos() agentpb.ReposServer {
	return reposServer{service: s, repos: archive.Repos(s.member)}
}

type reposServer struct {
	agentpb.UnimplementedReposServer
	service *Service
	repos   agentpb.ReposClient
}

func (r reposServer) Status(in *agentpb.UpkeepRequest, out agentpb.Repos_StatusServer) error {
	return rpc.Each(out.Context(), r.repos.Status, in, out.Send)
}

func (r reposServer) Scrub(in *agentpb.UpkeepRequest, out agentpb.Repos_ScrubServer) error {
	return administer(r.service, r.repos.Scrub, in, out)
}

func (r reposServer) Rebuild(in *agentpb.UpkeepRequest, out agentpb.Repos_RebuildServer) error {
	return administer(r.service, r.repos.Rebuild, in, out)
}

func (r reposServer) Collect(in *agentpb.CollectRequest, out agentpb.Repos_CollectServer) error {
	return administer(r.service, r.repos.Collect, in, out)
}

// administer passes on the request of an administrator, and refuses anyone else's.
func administer[Request, Answer any](s *Service, method rpc.StreamingMethod[Request, Answer], in *Request, out grpc.ServerStreamingServer[Answer]) error {
	if err := s.mayAdminister(out.Context()); err != nil {
		return err
	}
	return rpc.Each(out.Context(), method, in, out.Send)
}
