package health

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
)

// probeKeys holds the key file of each agent's host to the keys that a repo needs.
func (m *Monitor) probeKeys(ctx context.Context, p *policy.Policy, s *repoStatus) (err error) {
	s.keys, err = p.Keys(s.Repo).Status(ctx)
	if err != nil || s.KeyFile == "" {
		return err
	}
	if s.keys.Problem != nil {
		s.problem("%s", withoutRepo(s.keys.Problem.Error(), s.Repo))
	}
	status, err := m.cluster.Status(ctx)
	if err != nil {
		return err
	}
	others := slices.DeleteFunc(slices.Clone(status.Nodes), func(n cluster.Node) bool {
		return !n.Agent || !n.Connected || n.Lost || n.ID == m.node.ID()
	})
	problems := make([]string, len(others))
	var asking sync.WaitGroup
	for i, agent := range others {
		asking.Go(func() { problems[i] = m.askAboutKeys(ctx, agent, s.Repo) })
	}
	asking.Wait()
	s.Problems = append(s.Problems, slices.DeleteFunc(problems, func(problem string) bool { return problem == "" })...)
	return ctx.Err()
}

// askAboutKeys returns the problem that another agent has with a repo's key file, if any.
func (m *Monitor) askAboutKeys(ctx context.Context, agent cluster.Node, repo string) string {
	ctx, cancel := context.WithTimeout(ctx, ProbeTimeout)
	defer cancel()
	answer, err := agentpb.NewReposClient(m.node.Leader.To(node.Route{Member: agent.ID})).CheckKeys(ctx, &agentpb.UpkeepRequest{Repo: repo})
	if err != nil || answer.Problem == "" {
		return "" // an agent that does not answer shows among the nodes
	}
	return fmt.Sprintf("for agent %d on %s, %s", agent.ID, agent.Host, withoutRepo(answer.Problem, repo))
}

// withoutRepo is for a message that will be shown under the name of its repo.
func withoutRepo(message, repo string) string { return strings.TrimPrefix(message, "repo "+repo+": ") }

// addKeyUse follows the count of objects, of which those under no key are the rest.
func (s *repoStatus) addKeyUse() {
	if s.KeyFile == "" {
		return
	}
	encrypted := s.keys.Total()
	if plain := int64(s.Objects) - encrypted.Objects; plain > 0 {
		s.Keys = append(s.Keys, &agentpb.KeyUse{Objects: uint64(plain), Bytes: uint64(max(int64(s.Bytes)-encrypted.Bytes, 0))})
	}
	for _, use := range s.keys.Keys {
		if current := use.ID == s.keys.Current; current || use.Objects > 0 {
			s.Keys = append(s.Keys, &agentpb.KeyUse{
				Id: use.ID.String(), Objects: uint64(use.Objects), Bytes: uint64(use.Bytes), Current: current,
				Missing: slices.Contains(s.keys.Missing, use.ID), Lost: slices.Contains(s.keys.Lost, use.ID),
			})
		}
	}
}

func (s *repoStatus) objectsUnderLostKeys() (count uint64) {
	for _, use := range s.keys.Keys {
		if slices.Contains(s.keys.Lost, use.ID) {
			count += uint64(use.Objects)
		}
	}
	return count
}
