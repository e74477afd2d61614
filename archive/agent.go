// Package archive is the agent that copies a volume's files to its repos and brings
// released files back, and the jobs on an archive that need no agent.
//
// An [Agent] is a node without a mount. It archives files as the volume's rules say,
// releases them when the device fills, stages them when they are read, keeps a backup
// of the metadata in every repo, and scrubs, rebuilds, collects and repacks the repos.
// All its state is in the volume, so it can be killed at any moment, and several may run.
//
// [Configure], [Release], [Recover] and [Direct] work on any node that can reach the
// repos. So do scrub, rebuild and garbage collection, through [Repos].
//
// Nothing here destroys a copy of some data, the one on the device included, before it
// has confirmed in a repo that another copy can be read now. A failure that may pass is
// never taken for damage or absence: the job fails or waits, and nothing is deleted.
package archive

import (
	"context"
	"log/slog"

	"github.com/scout-archive/scout/archive/internal/agent"
	"github.com/scout-archive/scout/internal/member"
)

// Options configure an agent. What it archives, and where to, is in the volume.
type Options struct {
	// Log defaults to slog.Default.
	Log *slog.Logger
}

// An Agent is an archive agent. Give it to member.Join among the options, and then call Run.
// Only New makes one, so a later release may add methods.
type Agent interface {
	member.Agent
	// Run works through m until ctx ends, and then returns nil with all its calls
	// on m finished. It returns sooner, with the cause, only if m fails.
	Run(ctx context.Context, m *member.Member) error
}

// New returns an agent, which holds other nodes' requests until it runs.
func New(o Options) Agent {
	return agent.New(o.Log)
}
