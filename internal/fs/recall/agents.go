// Package recall is how a node asks the agents to move file data: to stage what a
// program waits for, to archive files now, and to make room on the device.
//
// Requests go through the leader, which picks the agent and lists who is waiting.
// If the leader or the agent is replaced, the request is made again, so an agent may get it twice.
// No lock is held while a call here waits, because the agent must lock the same files.
package recall

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/stagequeue"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// ErrOversize refuses to stage a whole file that would not fit though every other were released.
var ErrOversize = fmt.Errorf("the file is larger than the volume's data region, so only reading it can stage it, a part at a time: %w", syscall.ENOSPC)

// Agents is the agents of a volume, as one node reaches them. It is safe for concurrent use.
type Agents struct {
	node    *node.Node
	store   *inode.Store
	cluster *cluster.View
	queue   *stagequeue.Queue
	// lastOutside is the low bits of the id of the outside agent that last answered.
	lastOutside atomic.Uint32
	repos       atomic.Pointer[agentpb.ReposClient] // see SetRepos
}

// New returns the agents as a node reaches them.
func New(store *inode.Store, view *cluster.View) *Agents {
	return &Agents{node: store.Node, store: store, cluster: view, queue: stagequeue.New(store)}
}

// Agent returns a client for the archive agent that a route leads to.
func (c *Agents) Agent(route node.Route) agentpb.AgentClient {
	return agentpb.NewAgentClient(c.node.Leader.To(route))
}

// BackUpMetadata returns once an agent has stored every change so far in the metadata backup of some repo.
func (c *Agents) BackUpMetadata(ctx context.Context) error {
	_, err := c.Agent(node.Route{}).Archive(ctx, &agentpb.FilesRequest{})
	return err
}

// Archive has the agent give files the copies that their rules ask for, whatever
// the delay, and returns once those are durable and recorded. There is one entry
// of failures for each inode; nil means that it has its copies. With no agent
// running, err is ErrNoAgent.
func (c *Agents) Archive(ctx context.Context, inos []format.Ino) (failures []error, err error) {
	return askForEach(ctx, c.Agent(node.Route{}).Archive, inos)
}

// StageFiles has the agents bring files online, in the order in which the archive
// holds them. Its results are like those of Archive.
func (c *Agents) StageFiles(ctx context.Context, inos []format.Ino) (failures []error, err error) {
	return c.StageEitherWay(ctx, inos, c.stageFromRepos)
}

func (c *Agents) stageFromRepos(ctx context.Context, inos []format.Ino) (failures []error, err error) {
	status, err := c.cluster.Status(ctx)
	if err != nil {
		return nil, err
	}
	if agents := len(status.Agents()); agents > 1 {
		return c.stageAmong(ctx, agents, inos)
	}
	return askForEach(ctx, c.Agent(node.Route{}).StageFiles, inos)
}

// MakeRoom returns once an agent may have freed that many data blocks, or else ENOSPC.
// ToRead says that they are for staging what a reader waits for.
func (c *Agents) MakeRoom(ctx context.Context, blocks uint64, toRead bool) error {
	waits := &c.node.Counters().RoomWaits
	defer waits.Leave(waits.Enter())
	room, err := c.Agent(node.Route{}).MakeRoom(ctx, &agentpb.RoomRequest{Bytes: blocks * blockdev.BlockSize, ToRead: toRead})
	switch {
	case err == nil && room.Made:
		return nil
	case ctx.Err() != nil || context.Cause(c.node.Context()) != nil:
		return cmp.Or(context.Cause(ctx), context.Cause(c.node.Context()))
	}
	return syscall.ENOSPC // an agent logs its own failures
}
