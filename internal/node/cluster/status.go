package cluster

import (
	"context"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Status is the leader's view of a volume.
type Status struct {
	Leader format.MemberID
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
func (s Status) Agents() (ids []format.MemberID) {
	for _, n := range s.Nodes {
		if n.Agent && n.Connected {
			ids = append(ids, n.ID)
		}
	}
	return ids
}

// A Node is a member of a volume.
type Node struct {
	ID    format.MemberID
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
	// Lost is set if the node has been expelled but is not known to be off. Its
	// space stays out of use until it is confirmed off.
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

func newUsage(meta, data *leaderpb.Space) Usage {
	reserve := leaderpb.MetaReserve(meta.GetTotal())
	return Usage{
		Meta: Space{meta.GetTotal() * blockdev.BlockSize, (meta.GetFree() - min(meta.GetFree(), reserve)) * blockdev.BlockSize},
		Data: Space{data.GetTotal() * blockdev.BlockSize, data.GetFree() * blockdev.BlockSize},
	}
}

// Status asks the leader about the volume.
func (v *View) Status(ctx context.Context) (Status, error) {
	in, err := v.node.Leader.Status(ctx)
	if err != nil {
		return Status{}, err
	}
	root := in.GetRoot()
	s := Status{
		Leader: format.MemberID(in.GetLeader()), Term: root.GetTerm(), Usage: newUsage(root.GetMeta(), root.GetData()),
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
			ID: format.MemberID(m.GetId()), Host: id.Host, PID: id.PID, Mount: record.Mount,
			Agent: record.Agent, Connected: m.GetConnected(), Lost: record.Status == format.Lost,
			Silence: time.Duration(m.GetSilence()), Hung: m.GetHung(),
		})
	}
	return s, nil
}

// Usage returns the volume's space. It may lag other nodes' changes by a second.
func (v *View) Usage(ctx context.Context) (Usage, error) {
	meta, data, err := v.node.Usage(ctx)
	return newUsage(meta, data), err
}

// Mounts returns the nodes' mount points, on whichever host.
func (s Status) Mounts() (dirs []string) {
	for _, n := range s.Nodes {
		if n.Mount != "" {
			dirs = append(dirs, n.Mount)
		}
	}
	return dirs
}

// StagingReserve returns how many bytes of the data region only staging for a
// reader may use. Usage counts them as free while they are. It takes no lock.
func (v *View) StagingReserve(ctx context.Context) (uint64, error) {
	blocks, err := v.node.StagingReserve(ctx)
	return blocks * blockdev.BlockSize, err
}

// Capacity returns the most bytes of data that can be online for good: the data region, less the staging reserve.
func (v *View) Capacity(ctx context.Context) (uint64, error) {
	usage, err := v.Usage(ctx)
	if err != nil {
		return 0, err
	}
	reserve, err := v.StagingReserve(ctx)
	return usage.Data.Total - reserve, err
}
