package core

import (
	"context"
	"time"

	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume/format"
)

// NodeID names one run of one node. It is never reused.
type NodeID = format.MemberID

// Status is the leader's view of a volume.
type Status struct {
	Leader NodeID
	Term   uint64
	Nodes  []Node
	Usage
	// Segments is the size of the LSM tree, and Level0 its depth at the top.
	Segments, Level0 int
	// Compactions and Requests count what the leader has done in its term.
	Compactions, Requests uint64
	// AgentRequests is how many requests wait for an agent, or are being served.
	AgentRequests int
	// Waiters is how many of them are reads and writes of offline data.
	Waiters int
	// LongestRead and LongestLock are how long the oldest of the Waiters, and the
	// oldest request for a range lock, have waited.
	LongestRead, LongestLock time.Duration
	// Damaged counts the ranges of metadata that were lost with a bad block.
	Damaged uint64
}

// Agents returns the archive agents that are connected, oldest first.
func (s Status) Agents() (ids []NodeID) {
	for _, n := range s.Nodes {
		if n.Agent && n.Connected {
			ids = append(ids, n.ID)
		}
	}
	return ids
}

// A Node is a member of a volume.
type Node struct {
	ID    NodeID
	Host  string
	PID   int
	Mount string
	Agent bool
	// Connected is false while the leader is waiting to hear from the node.
	Connected bool
	// Silence is how long the leader has not heard from it. A node pings four times a second.
	Silence time.Duration
	// Hung is set while the node says that its path to the device hangs.
	Hung bool
	// Lost is set if the node has been put out but is not known to be off. Its
	// space stays out of use until Fence.
	Lost bool
}

// Usage is the space of a volume's two regions.
type Usage struct {
	Meta, Data Space
}

// Space is the bytes of one region. Free metadata space leaves out the reserve.
type Space struct {
	Total, Free uint64
}

func newUsage(meta, data *wire.Space) Usage {
	reserve := wire.MetaReserve(meta.GetTotal())
	return Usage{
		Meta: Space{meta.GetTotal() * BlockSize, (meta.GetFree() - min(meta.GetFree(), reserve)) * BlockSize},
		Data: Space{data.GetTotal() * BlockSize, data.GetFree() * BlockSize},
	}
}

// ID returns this node's id.
func (c *Client) ID() NodeID { return c.node.ID() }

// Status asks the leader about the volume.
func (c *Client) Status(ctx context.Context) (Status, error) {
	in, err := c.node.Status(ctx)
	if err != nil {
		return Status{}, err
	}
	root := in.GetRoot()
	s := Status{
		Leader: NodeID(in.GetLeader()), Term: root.GetTerm(), Usage: newUsage(root.GetMeta(), root.GetData()),
		Segments: int(in.GetSegments()), Level0: int(root.GetDepth()),
		Compactions: in.GetCompactions(), Requests: in.GetRequests(), AgentRequests: int(in.GetQuestions()),
		Waiters: int(in.GetWaiters()), Damaged: in.GetDamaged(),
		LongestRead: time.Duration(in.GetLongestRead()), LongestLock: time.Duration(in.GetLongestLock()),
	}
	for _, m := range in.GetMembers() {
		record, err := format.ParseMember(m.GetRecord())
		if err != nil {
			return Status{}, err
		}
		id, err := process.Decode(record.Process)
		if err != nil {
			return Status{}, err
		}
		s.Nodes = append(s.Nodes, Node{
			ID: NodeID(m.GetId()), Host: id.Host, PID: id.PID, Mount: record.Mount,
			Agent: record.Agent, Connected: m.GetConnected(), Lost: record.Standing == format.Lost,
			Silence: time.Duration(m.GetSilence()), Hung: m.GetHung(),
		})
	}
	return s, nil
}

// Unled says why the node has no leader. It is nil while it is connected to one.
func (c *Client) Unled() error { return c.node.Unled() }

// PathFailure says why the node cannot reach the device. It is nil unless the path hangs.
func (c *Client) PathFailure() error { return c.node.PathFailure() }

// Usage returns the volume's space. It may lag other nodes' changes by a second.
func (c *Client) Usage(ctx context.Context) (Usage, error) {
	meta, data, err := c.node.Usage(ctx)
	return newUsage(meta, data), err
}

// Fence confirms that a lost node is off, so that its space can be used again.
func (c *Client) Fence(ctx context.Context, id NodeID) error { return c.node.Fence(ctx, id) }

// Mounts returns the nodes' mount points, on whichever host.
func (s Status) Mounts() (dirs []string) {
	for _, n := range s.Nodes {
		if n.Mount != "" {
			dirs = append(dirs, n.Mount)
		}
	}
	return dirs
}

// MetaLeftovers says what deleted files still take of a metadata region that is short. It takes no lock.
func (c *Client) MetaLeftovers(ctx context.Context) (posix.MetaLeftovers, error) {
	return c.fs.MetaLeftovers(ctx)
}
