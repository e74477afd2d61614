package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/admin/health"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// statusTimeout outlasts a change of leader.
const statusTimeout = 15 * time.Second

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status MOUNT",
		Short: "Say whether the data is safe, and whether anything is stuck",
		Long: `Say on one screen whether the data is safe, and whether anything is stuck: the
copies, the repos, the space, who waits, and the nodes. The exit code is 1 if
something needs action. It takes no lock and reads no object, so it knows of
damage only once a read or a scrub has met it.`,
		Example: "  scoutctl status /mnt/scout",
		Args:    cli.Args("MOUNT"),
	}
	var failed bool
	out := encoderOn[status](newOutput(cmd))
	all := cmd.Flags().Bool("all", false, "on a terminal, leave nothing out to fit the screen")
	cmd.RunE = withVerdict(out.output, &failed, func(ctx context.Context, conn *socket.Conn) error {
		s, err := askStatus(ctx, conn)
		if err != nil {
			return err
		}
		failed = !s.OK
		if out.json {
			_ = out.encode(s) // finish reports a failure
		} else {
			_ = out.writeLines(s.screen(*all))
		}
		return nil
	})
	return cmd
}

func askStatus(ctx context.Context, conn *socket.Conn) (status, error) {
	cluster, err := ctl.View(ctx, conn.ViewCluster, statusTimeout, 0)
	var archive *controlpb.ArchiveView
	if err == nil && cluster.Error == "" {
		archive, err = ctl.View(ctx, conn.ViewArchive, statusTimeout, 0)
	}
	if err != nil {
		return status{}, err
	}
	return newStatus(cluster, archive, time.Now()), nil
}

type status struct {
	OK       bool     `json:"ok"`
	Problems []string `json:"problems"`

	Volume string       `json:"volume"`
	Leader uint64       `json:"leader"`
	Term   uint64       `json:"term"`
	Self   uint64       `json:"self"`
	Nodes  []nodeStatus `json:"nodes"`
	Agents int          `json:"agents"`
	Data   space        `json:"data"`
	Meta   space        `json:"meta"`
	Memory memoryTier   `json:"memory"`
	// StagingReserve is data space that only reads of offline files may use. Data does not count it as free.
	StagingReserve uint64 `json:"staging_reserve_bytes"`
	// Device is nil if it is not known.
	Device *deviceData `json:"device,omitempty"`

	// Clock is nil unless the volume uses retention.
	Clock *volumeClock `json:"clock,omitempty"`

	// Backlog is nil if it is not known.
	Backlog *backlog      `json:"backlog,omitempty"`
	Repos   []repoFigures `json:"repos"`

	Readers     int     `json:"waiting_readers"`
	Why         string  `json:"waiting_reason,omitempty"`
	LongestRead seconds `json:"longest_read_seconds"`
	LongestLock seconds `json:"longest_lock_seconds"`

	Segments      int    `json:"segments"`
	Level0        int    `json:"level0"`
	Compactions   uint64 `json:"compactions"`
	Requests      uint64 `json:"requests"`
	AgentRequests int    `json:"agent_requests"`
}

type nodeStatus struct {
	ID         uint64 `json:"id"`
	Host       string `json:"host"`
	PID        int    `json:"pid"`
	Mount      string `json:"mount"`
	ExactMount []byte `json:"mount_base64,omitempty"`
	Agent      bool   `json:"agent"`
	Connected  bool   `json:"connected"`
	Lost       bool   `json:"lost"`
	Hung       bool   `json:"hung"`
	silence    time.Duration
}

type memoryTier struct {
	Size    uint64 `json:"used_bytes"`
	Limit   uint64 `json:"limit_bytes"`
	Allowed uint64 `json:"allowed_bytes"`
	Hits    uint64 `json:"hit_bytes"`
	Misses  uint64 `json:"miss_bytes"`
}

type backlog struct {
	Archive queueFigures `json:"archive"`
	Stage   queueFigures `json:"stage"`
	NoRule  unmatched    `json:"no_rule"`
	// repos is how many the configuration has, and counted is when the agent counted their objects.
	repos   int
	counted moment
}

// unmatched is the files that match no rule.
type unmatched struct {
	Files uint64 `json:"files"`
	Bytes uint64 `json:"bytes"`
	// Counting means that an agent has yet to look at changes that may move the figures.
	Counting bool `json:"counting"`
}

type queueFigures struct {
	Files   uint64 `json:"files"`
	Bytes   uint64 `json:"bytes"`
	Failing uint64 `json:"failing"`
	// Overdue is how long ago the oldest should have been dealt with.
	Overdue seconds `json:"overdue_seconds"`
	// AtLeast means that there are too many to count.
	AtLeast bool `json:"at_least"`
}

func newBacklog(a *controlpb.ArchiveView, now time.Time) *backlog {
	b, q := a.GetHealth().GetBacklog(), a.GetStages()
	if b == nil {
		return nil
	}
	out := &backlog{
		Archive: queueFigures{b.LackingFiles, b.LackingBytes, b.Failing, newSeconds(b.Overdue()), b.Sampled},
		Stage:   queueFigures{Files: q.GetFiles(), Bytes: q.GetBytes(), Failing: q.GetFailing(), AtLeast: q.GetCapped()},
		NoRule:  unmatched{b.UnmatchedFiles, b.UnmatchedBytes, b.Counting},
		repos:   int(b.Repos), counted: newMoment(a.Health.Counted),
	}
	if q.GetFiles() > 0 {
		out.Stage.Overdue = newSeconds(max(now.Sub(rpc.Time(q.Oldest)), 0))
	}
	return out
}

// newStatus takes a nil archive for one that was not asked about.
func newStatus(c *controlpb.ClusterView, a *controlpb.ArchiveView, now time.Time) status {
	m := c.Memory
	s := status{
		Problems: health.Problems(c, a, now),
		Volume:   c.Volume, Leader: c.Leader, Term: c.Term, Self: c.Self, Nodes: []nodeStatus{}, Agents: c.Agents(),
		Data: space(health.Data(c, a)), Meta: space(health.Meta(c)), StagingReserve: a.GetStagingReserve(),
		Memory: memoryTier{m.GetSize(), m.GetLimit(), m.GetAllowed(), m.GetHits(), m.GetMisses()},
		Device: newDeviceData(a), Clock: newVolumeClock(a.GetClock()), Backlog: newBacklog(a, now), Repos: []repoFigures{},
		Readers: int(c.Waiters), LongestRead: newSeconds(c.LongestRead.AsDuration()), LongestLock: newSeconds(c.LongestLock.AsDuration()),
		Segments: int(c.Segments), Level0: int(c.Level0), Compactions: c.Compactions, Requests: c.Requests, AgentRequests: int(c.AgentRequests),
	}
	for _, n := range c.Nodes {
		mount := newJSONPath(n.Mount)
		s.Nodes = append(s.Nodes, nodeStatus{n.Id, n.Host, int(n.Pid), mount.Path, mount.Exact, n.Agent, n.Connected, n.Lost, n.Hung, n.Silence.AsDuration()})
	}
	for _, r := range a.GetHealth().GetRepos() {
		s.Repos = append(s.Repos, newRepoFigures(r.State))
	}
	s.OK = len(s.Problems) == 0
	if s.Agents == 0 && s.Readers > 0 {
		s.Why = node.ErrNoAgent.Error()
	}
	return s
}
