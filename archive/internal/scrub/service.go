// Package scrub finds damage in repos, and mends it. A scrub reads every object and
// records what it finds. A rebuild mends what is recorded, and fills replaced components.
//
// What is known of damage is in the volume: each object's record has its bad
// pieces, and each repo has a cursor for its scrub and one for its rebuild. A
// cursor moves only after the record of the object that it passes, so either
// can be killed at any moment and run again.
//
// A repo mends an object in place while it can read it. One that it cannot read
// is unreachable if components that are away might change that, and is then
// left alone. Otherwise it is lost, and what it held is copied again from
// wherever that still is. A part leaves a lost object only in the operation
// that points it at a durable replacement; gc removes the remains.
//
// Nothing here needs the stager or the copier, so any node that reaches the repos can do it.
// The exception is a cut file whose base is lost, which an agent is asked to archive.
package scrub

import (
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/recall"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Service scrubs and rebuilds the repos of one volume. It is safe for concurrent use.
type Service struct {
	catalog  *catalog.Catalog
	cluster  *cluster.View
	commits  *node.Committer
	inodes   *inode.Store
	agents   *recall.Agents
	volume   blockdev.VolumeID
	policies *policy.Source
}

// New returns the service for a member's volume.
func New(m *member.Member, policies *policy.Source) *Service {
	return &Service{
		catalog: m.Catalog, cluster: m.Cluster, commits: m.Node.Commits, inodes: m.Inodes, agents: m.Agents, volume: m.Volume.ID,
		policies: policies,
	}
}

// isDamaged reports whether an object's record shows any damage.
func isDamaged(obj *format.Object) bool { return obj.Degraded || obj.Lost }
