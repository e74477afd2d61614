package main

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/sys/cli"
)

const (
	// statusPatience outlasts a change of leader.
	statusPatience = 15 * time.Second
	// answerMargin is how much longer than it was told scoutd may take.
	answerMargin = 5 * time.Second
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status MOUNT",
		Short: "Say whether the data is safe, and whether anything is stuck",
		Long: `Say on one screen whether the data is safe, and whether anything is stuck: the
copies, the repos, the space, who waits, and the nodes. The exit code is 1 if
something needs action. It takes no lock and reads no object, so it knows of
damage only once a read or scoutctl repo scrub has met it.`,
		Example: "  scoutctl status /mnt/scout",
		Args:    cli.Args("MOUNT"),
	}
	var failed bool
	out := encoderOn[status](newOutput(cmd))
	all := cmd.Flags().Bool("all", false, "on a terminal, leave nothing out to fit the screen")
	cmd.RunE = withVerdict(out.output, &failed, func(ctx context.Context, conn *admin.Conn) error {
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

func askStatus(ctx context.Context, conn *admin.Conn) (status, error) {
	request := admin.ViewRequest{Patience: statusPatience}
	cluster, err := view(ctx, conn, admin.ViewCluster, request)
	var archive admin.ArchiveView
	if err == nil && cluster.Error == "" {
		archive, err = view(ctx, conn, admin.ViewArchive, request)
	}
	return newStatus(&cluster, &archive, time.Now()), err
}

var errFrozen = errors.New("its scoutd does not answer; see whether it is stopped, and its log")

func view[T any](ctx context.Context, conn *admin.Conn, m call.Method[admin.ViewRequest, T], request admin.ViewRequest) (T, error) {
	// A deadline would travel to scoutd, and could come back as its error.
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer time.AfterFunc(request.Patience+answerMargin, func() { cancel(errFrozen) }).Stop()
	v, err := m.Last(ctx, conn.Ask, request)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return v, err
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

func newUnmatched(b *agentapi.Backlog) unmatched {
	return unmatched{b.Unmatched.Files, b.Unmatched.Bytes, b.Counting}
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

func newBacklog(a *admin.ArchiveView, now time.Time) *backlog {
	b, q := &a.Backlog, &a.Stages
	if b.Measured.IsZero() {
		return nil
	}
	out := &backlog{
		Archive: queueFigures{b.Lacking.Files, b.Lacking.Bytes, b.Failing, newSeconds(b.Overdue()), b.Sampled},
		Stage:   queueFigures{Files: q.Files, Bytes: q.Bytes, Failing: q.Failing, AtLeast: q.Capped},
		NoRule:  newUnmatched(b),
		repos:   b.Repos, counted: moment(a.Counted),
	}
	if q.Files > 0 {
		out.Stage.Overdue = newSeconds(max(now.Sub(q.Oldest), 0))
	}
	return out
}

func newStatus(c *admin.ClusterView, a *admin.ArchiveView, now time.Time) status {
	s := status{
		Problems: findProblems(c, a, now),
		Volume:   c.Volume, Leader: uint64(c.Leader), Term: c.Term, Self: uint64(c.Self), Nodes: []nodeStatus{}, Agents: len(c.Agents()),
		Data: forWriters(c.Data, a.StagingReserve), Meta: space(c.Meta), Memory: memoryTier(c.Memory), Backlog: newBacklog(a, now), Repos: []repoFigures{},
		StagingReserve: a.StagingReserve,
		Readers:        c.Waiters, LongestRead: newSeconds(c.LongestRead), LongestLock: newSeconds(c.LongestLock),
		Segments: c.Segments, Level0: c.Level0, Compactions: c.Compactions, Requests: c.Requests, AgentRequests: c.AgentRequests,
	}
	for _, n := range c.Nodes {
		mount := newJSONPath(n.Mount)
		s.Nodes = append(s.Nodes, nodeStatus{uint64(n.ID), n.Host, n.PID, mount.Path, mount.Exact, n.Agent, n.Connected, n.Lost, n.Hung, n.Silence})
	}
	for _, r := range a.Repos {
		s.Repos = append(s.Repos, newRepoFigures(r.RepoState))
	}
	s.OK = len(s.Problems) == 0
	if s.Agents == 0 && s.Readers > 0 {
		s.Why = node.ErrNoAgent.Error()
	}
	return s
}
