package archive

import (
	"context"
	"time"

	"github.com/scout-archive/scout/archive/internal/agent"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Configure makes raw the volume's configuration, after creating and marking
// what it adds to the repos. A running agent then judges every file by it. If
// the configuration is refused, the old one stays. The warnings are for people.
func Configure(ctx context.Context, m *member.Member, raw []byte) (warnings []string, err error) {
	return policy.Configure(ctx, m, raw)
}

// Release frees the blocks of files whose copies it has just confirmed in the
// repos, and passes each file's outcome to done, in order. A dry run makes the
// same checks, and changes nothing.
func Release(ctx context.Context, m *member.Member, files []format.Label, dryRun bool, done func(i int, refusal error) error) error {
	return agent.Release(ctx, m, files, dryRun, done)
}

// Health asks an agent for the state of the archive, as measured within maxAge if
// that can soon be had. With no agent it measures the backlog, and leaves out the repos.
func Health(ctx context.Context, m *member.Member, maxAge time.Duration) (*agentpb.Health, error) {
	return agent.Health(ctx, m, maxAge)
}

// Repos returns a client for the status, scrub, rebuild and garbage collection of
// repos. An agent does the work. With none running this node does, and must reach the repos.
func Repos(m *member.Member) agentpb.ReposClient {
	return agent.Repos(m)
}

// Fixity returns a client for taking the sums of whole files, and for verifying them. It checks no
// permissions. An agent does the work. With none running this node does, and must reach the repos.
func Fixity(m *member.Member) agentpb.FixityClient { return agent.Fixity(m) }

// LocalFixity is Fixity, but always does the work on this node.
func LocalFixity(m *member.Member) agentpb.FixityClient { return agent.LocalFixity(m) }
