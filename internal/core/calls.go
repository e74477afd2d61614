package core

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/call"
)

// AskAgent passes a request to an agent's Serve, and its answers to each. If
// that agent goes, the next starts afresh. With none running it returns ErrNoAgent.
func (c *Client) AskAgent(ctx context.Context, method string, request []byte, each func(answer []byte) error) error {
	return c.node.Ask(ctx, node.Question{Method: method, Body: request}, each)
}

// toNode reaches the routes of one node, or fails with node.ErrNoMember.
func (c *Client) toNode(id NodeID) call.Transport {
	return func(ctx context.Context, method string, request []byte, each func([]byte) error) error {
		return c.node.Ask(ctx, node.Question{Member: id, Method: method, Body: request}, each)
	}
}

// routes is what every node answers.
func (c *Client) routes() call.Routes {
	return slices.Concat(c.heatRoutes(), c.counterRoutes(), c.fs.Routes())
}

func (c *Client) answer(ctx context.Context, q node.Question, send func([]byte) error) error {
	select {
	case <-c.joined:
	case <-ctx.Done():
		return ctx.Err()
	}
	switch {
	case q.Member != 0:
		return c.routes().Serve(ctx, q.Method, q.Body, send)
	case c.agent == nil:
		return ErrNoAgent
	case q.Method == filesMethod:
		return answerFiles(ctx, c.agent, q.Body, send)
	}
	return c.agent.Serve(ctx, q.Method, q.Body, send)
}
