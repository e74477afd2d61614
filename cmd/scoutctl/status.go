package main

import (
	"context"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/cli"
	"github.com/scout-archive/scout/internal/client"
	"github.com/scout-archive/scout/internal/control"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status MOUNT",
		Short:   "Show the leader, the nodes and the space",
		Example: "  scoutctl status /mnt/scout",
		Args:    cli.Args("MOUNT"),
	}
	out := newPrinter[status](cmd)
	cmd.RunE = onMount(func(ctx context.Context, conn *control.Conn) error {
		s, err := conn.Status(ctx, &control.Empty{})
		if err != nil {
			return err
		}
		return out.finish(out.print(newStatus(s)))
	})
	return cmd
}

type status struct {
	Volume        string     `json:"volume"`
	Leader        uint64     `json:"leader"`
	Term          uint64     `json:"term"`
	Self          uint64     `json:"self"`
	Nodes         []member   `json:"nodes"`
	Data          space      `json:"data"`
	Meta          space      `json:"meta"`
	Memory        memoryTier `json:"memory"`
	Segments      uint64     `json:"segments"`
	Level0        uint64     `json:"level0"`
	Compactions   uint64     `json:"compactions"`
	Requests      uint64     `json:"requests"`
	AgentRequests uint64     `json:"agent_requests"`
	Agents        int        `json:"agents"`
	Waiters       uint64     `json:"waiting_readers"`
	// Why says why they wait, unless that is just for the repos.
	Why string `json:"waiting_reason,omitempty"`
}

type member struct {
	ID         uint64 `json:"id"`
	Host       string `json:"host"`
	PID        int64  `json:"pid"`
	Mount      string `json:"mount"`
	ExactMount []byte `json:"mount_base64,omitempty"`
	Agent      bool   `json:"agent"`
	Connected  bool   `json:"connected"`
	Lost       bool   `json:"lost"`
}

type space struct {
	Total uint64 `json:"total_bytes"`
	Free  uint64 `json:"free_bytes"`
}

type memoryTier struct {
	Size    uint64 `json:"used_bytes"`
	Limit   uint64 `json:"limit_bytes"`
	Allowed uint64 `json:"allowed_bytes"`
	Hits    uint64 `json:"hit_bytes"`
	Misses  uint64 `json:"miss_bytes"`
}

func (m memoryTier) String() string {
	if m.Limit == 0 {
		return "off on this node"
	}
	return fmt.Sprintf("%s used of the %s that this node can spare now", cli.Bytes(m.Size), cli.Bytes(m.Allowed))
}

func newStatus(in *control.VolumeStatus) status {
	s := status{
		Volume: in.Volume, Leader: in.Leader, Term: in.Term, Self: in.Self, Nodes: []member{},
		Data: space{in.Data.GetTotal(), in.Data.GetFree()}, Meta: space{in.Meta.GetTotal(), in.Meta.GetFree()},
		Segments: in.Segments, Level0: in.Level0, Compactions: in.Compactions, Requests: in.Requests, AgentRequests: in.AgentRequests,
		Waiters: in.Waiters,
	}
	m := in.GetMemory()
	s.Memory = memoryTier{m.GetSize(), m.GetLimit(), m.GetAllowed(), m.GetHits(), m.GetMisses()}
	for _, n := range in.Nodes {
		mount := newJSONPath(string(n.Mount))
		s.Nodes = append(s.Nodes, member{n.Id, string(n.Host), n.Pid, mount.Path, mount.Exact, n.Agent, n.Connected, n.Lost})
		if n.Agent && n.Connected {
			s.Agents++
		}
	}
	if s.Agents == 0 && s.Waiters > 0 {
		s.Why = client.ErrNoAgent.Error()
	}
	return s
}

func (s status) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "volume    %s\nleader    node %d, term %d\ndata      %s\nmetadata  %s\nmemory    %s\n", s.Volume, s.Leader, s.Term, s.Data, s.Meta, s.Memory)
	fmt.Fprintf(&text, "segments  %d, after %d compactions in this term\nagents    %s\nwaiting   %s\n\n", s.Segments, s.Compactions, s.agents(), s.waiting())
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "NODE\tHOST\tPID\tSTATE\tSERVES")
	for _, m := range s.Nodes {
		fmt.Fprintf(table, "\n%d\t%s\t%d\t%s\t%s", m.ID, cli.Quote(m.Host), m.PID, m.state(s.Leader), m.serves())
	}
	table.Flush()
	return text.String()
}

func (s status) agents() string {
	if s.Agents == 0 {
		return "none; nothing is archived or staged"
	}
	return fmt.Sprint(s.Agents)
}

func (s status) waiting() string {
	if s.Why != "" {
		return fmt.Sprintf("%d readers of offline data, because %s", s.Waiters, s.Why)
	}
	return fmt.Sprintf("%d requests for the agents, %d of them from readers", s.AgentRequests, s.Waiters)
}

func (s space) String() string {
	return cli.Bytes(s.Free) + " free of " + cli.Bytes(s.Total)
}

func (m member) state(leader uint64) string {
	switch {
	case m.Lost:
		return "lost; fence it once it is off"
	case m.ID == leader:
		return "leader"
	case !m.Connected:
		return "not connected"
	}
	return "up"
}

func (m member) serves() string {
	switch {
	case m.Mount != "":
		return cli.Quote(m.Mount)
	case m.Agent:
		return "the archive"
	}
	return "a program"
}
