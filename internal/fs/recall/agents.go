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
	"sync/atomic"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/stagequeue"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An Agent moves file contents between the volume and the archive, for all
// nodes. Its methods are called concurrently, from the moment of joining, and a
// request may come twice. An error reaches the caller as its text, and as EIO
// unless it is ENOSPC, ESTALE, EISDIR, EINVAL or ErrVersionMoved.
type Agent interface {
	// Stage returns once a range of a file is online.
	Stage(ctx context.Context, ino format.Ino, offset, length uint64) error
	// StageFiles serves Agents.StageFiles, for up to 10,000 files.
	StageFiles(ctx context.Context, inos []format.Ino) (failures []error, err error)
	// Archive serves Agents.Archive, for up to 10,000 files.
	Archive(ctx context.Context, inos []format.Ino) (failures []error, err error)
	// Serve answers Agents.AskAgent. An agent refuses the methods that it does not know.
	Serve(ctx context.Context, method string, request []byte, send func(answer []byte) error) error
}

// Agents is the agents of a volume, as one node reaches them. It is safe for concurrent use.
type Agents struct {
	node    *node.Node
	store   *inode.Store
	cluster *cluster.View
	queue   *stagequeue.Queue
	// agent and outside are set if this node is an agent of that kind itself.
	agent   Agent
	outside OutsideAgent
	// lastOutside is the low bits of the id of the outside agent that last answered.
	lastOutside atomic.Uint32
}

// New returns the agents as a node reaches them. Either of the last two may be nil.
func New(store *inode.Store, view *cluster.View, agent Agent, outside OutsideAgent) *Agents {
	return &Agents{node: store.Node, store: store, cluster: view, queue: stagequeue.New(store), agent: agent, outside: outside}
}

// Answer serves a question for this node as an agent.
func (c *Agents) Answer(ctx context.Context, q node.Question, send func([]byte) error) error {
	switch {
	case q.Method == wire.OutsideMethod:
		return call.Routes{outsideMethod.Handle(c.answerOutside)}.Serve(ctx, q.Method, q.Body, send)
	case c.agent == nil:
		return node.ErrNoAgent
	case q.Method == filesMethod:
		return answerFiles(ctx, c.agent, q.Body, send)
	}
	return c.agent.Serve(ctx, q.Method, q.Body, send)
}

// AskAgent passes a request to an agent's Serve, and its answers to each. If
// that agent goes, the next starts afresh. With none running it returns ErrNoAgent.
func (c *Agents) AskAgent(ctx context.Context, method string, request []byte, each func(answer []byte) error) error {
	return c.node.Leader.Ask(ctx, node.Question{Method: method, Body: request}, each)
}

// Archive has the agent give files the copies that their rules ask for, whatever
// the delay, and returns once those are durable and recorded. There is one entry
// of failures for each inode; nil means that it has its copies. With no agent
// running, err is ErrNoAgent.
func (c *Agents) Archive(ctx context.Context, inos []format.Ino) (failures []error, err error) {
	return c.askForEach(ctx, verbArchive, inos, 0)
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
	return c.askForEach(ctx, verbStageFiles, inos, 0)
}

// MakeRoom returns once an agent may have freed that many data blocks, or else ENOSPC.
// ToRead says that they are for staging what a reader waits for.
func (c *Agents) MakeRoom(ctx context.Context, blocks uint64, toRead bool) error {
	waits := &c.node.Counters().RoomWaits
	defer waits.Leave(waits.Enter())
	method := agentapi.MakeRoom
	if toRead {
		method = agentapi.MakeRoomToRead
	}
	made, err := method.Last(ctx, c.AskAgent, blocks*blockdev.BlockSize)
	switch {
	case made && err == nil:
		return nil
	case ctx.Err() != nil || context.Cause(c.node.Context()) != nil:
		return cmp.Or(context.Cause(ctx), context.Cause(c.node.Context()))
	}
	return syscall.ENOSPC // an agent logs its own failures
}
