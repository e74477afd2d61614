package admin

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"google.golang.org/grpc"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/cli"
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
	if len(in.Replace) == 0 || in.DryRun {
		return administer(r.service, r.repos.Rebuild, in, out)
	}
	act := audit.Act{Name: "repo rebuild", Summary: "--replace" + inRepo(in.Repo), Details: in.Replace}
	return administerRecorded(r.service, act, r.repos.Rebuild, in, out, func(e *agentpb.UpkeepEvent) (string, []string) {
		s := e.Summary
		if s == nil {
			return "", nil
		}
		result := fmt.Sprintf("repo %s: mended %s, and %d remain damaged", s.Repo, cli.Count(s.Mended, "object"), s.Damaged)
		if s.Error == "" {
			return result, nil
		}
		return result, []string{s.Error}
	})
}

func (r reposServer) Collect(in *agentpb.CollectRequest, out agentpb.Repos_CollectServer) error {
	var options []string
	if in.Force {
		options = append(options, "--force")
	}
	if in.Held {
		options = append(options, "--held")
	}
	if len(options) == 0 || in.DryRun {
		return administer(r.service, r.repos.Collect, in, out)
	}
	act := audit.Act{Name: "repo gc", Summary: strings.Join(options, " ") + inRepo(in.Repo)}
	return administerRecorded(r.service, act, r.repos.Collect, in, out, func(c *agentpb.Collected) (string, []string) {
		if !c.Done {
			return "", nil
		}
		objects, bytes := c.Removed.GetObjects()+c.Strays.GetObjects(), c.Removed.GetBytes()+c.Strays.GetBytes()
		return fmt.Sprintf("repo %s: deleted %s (%s)", c.Repo, cli.Count(objects, "object"), cli.Bytes(bytes)), c.Problems
	})
}

func inRepo(name string) string {
	if name == "" {
		return ""
	}
	return " --repo " + name
}

// administerRecorded is administer for an act of the audit log. Judge returns what an answer adds to the outcome, if anything.
func administerRecorded[Request, Answer any](s *Service, act audit.Act, method rpc.StreamingMethod[Request, Answer], in *Request,
	out grpc.ServerStreamingServer[Answer], judge func(*Answer) (result string, problems []string),
) error {
	ctx := out.Context()
	if err := s.mayAdminister(ctx); err != nil {
		return err
	}
	pending, err := s.member.Files.Audit.Begin(ctx, act)
	if err != nil {
		return err
	}
	var results []string
	var problem error
	err = rpc.Each(ctx, method, in, func(answer *Answer) error {
		result, problems := judge(answer)
		if result != "" {
			results = append(results, result)
		}
		if problem == nil && len(problems) > 0 {
			problem = errors.New(problems[0])
		}
		return out.Send(answer)
	})
	pending.End(ctx, strings.Join(results, "; "), cmp.Or(err, problem))
	return err
}

// administer passes on the request of an administrator, and refuses anyone else's.
func administer[Request, Answer any](s *Service, method rpc.StreamingMethod[Request, Answer], in *Request, out grpc.ServerStreamingServer[Answer]) error {
	if err := s.mayAdminister(out.Context()); err != nil {
		return err
	}
	return rpc.Each(out.Context(), method, in, out.Send)
}
