package jobboard

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc/boardpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// maxName bounds the name and the work of a join.
	maxName = 64
	// retryPause is the time between tries to reach a board whose node is not connected.
	retryPause = 50 * time.Millisecond
)

// A Client is a node's end of the calls of one worker. It is safe for concurrent use.
type Client struct {
	node *node.Node
	view *cluster.View
	uid  uint32

	mu     sync.Mutex // guards the rest, and is held through a call
	closed bool
	// host has the board of the worker's round. It is 0 if the worker is in none.
	host             format.MemberID
	worker, sequence uint64
}

// NewClient returns the client of a worker that a user runs.
func NewClient(n *node.Node, view *cluster.View, uid uint32) *Client {
	return &Client{node: n, view: view, uid: uid}
}

// Exchange passes a report to the board. It waits while the volume has no leader.
func (c *Client) Exchange(ctx context.Context, report *boardpb.Report) (*boardpb.Reply, error) {
	var reply *boardpb.Reply
	done := make(chan error, 1)
	// The call outlasts ctx. A join that was given up could reach the board after the
	// leave that follows it, and the round would wait for that worker for ever.
	go func() {
		var err error
		reply, err = c.exchange(report)
		done <- err
	}()
	select {
	case err := <-done:
		return reply, err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// Close has the worker leave its round, if it is in one. It does not wait for that.
func (c *Client) Close() {
	go func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.closed = true
		if c.host != 0 {
			_, _ = c.call(&boardpb.Report{Leave: true}) // it fails if this node has gone, which the board notices
		}
	}()
}

func (c *Client) exchange(report *boardpb.Report) (*boardpb.Reply, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	join := report.GetJoin()
	switch {
	case c.closed, join != nil && c.host != 0, len(join.GetName()) > maxName, len(join.GetWork()) > maxName:
		return nil, syscall.EINVAL
	case join != nil:
		status, err := c.view.Status(c.node.Context())
		if err != nil {
			return nil, err
		}
		c.host, c.worker, c.sequence = status.Leader, rand.Uint64(), 0
	case c.host == 0:
		return &boardpb.Reply{}, nil
	}
	reply, err := c.call(report)
	if err == nil && (report.GetLeave() || reply.GetState() == boardpb.Reply_WAITING) {
		c.host = 0
	}
	return reply, err
}

// call answers for a board whose node has gone, that the round is broken.
func (c *Client) call(report *boardpb.Report) (*boardpb.Reply, error) {
	ctx, board := c.node.Context(), boardpb.NewBoardClient(c.node.Leader.To(node.Route{Member: c.host}))
	call := &boardpb.Call{Node: uint64(c.node.ID()), Uid: c.uid, Worker: c.worker, Sequence: c.sequence, Report: report}
	c.sequence++
	for {
		reply, err := board.Exchange(ctx, call)
		if !errors.Is(err, node.ErrNoMember) {
			return reply, err
		}
		status, err := c.view.Status(ctx)
		if err != nil || !isMember(status, c.host) {
			return &boardpb.Reply{}, err
		}
		time.Sleep(retryPause)
	}
}
