package core

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
	"github.com/scout-archive/scout/internal/rpc/call"
)

// pollPatience is how long a silent node keeps the answers of the others waiting.
const pollPatience = 3 * time.Second

// Use is what a node has seen of the use of files.
type Use = posix.Use

type openQuery struct {
	Inos []Ino
	// Within is a length of time, as hosts' clocks differ.
	Within time.Duration
}

const (
	fileUse    call.Method[bool, Use]         = "file-use"
	openWithin call.Method[openQuery, []bool] = "open-within"
)

func (c *Client) heatRoutes() call.Routes {
	return call.Routes{
		fileUse.HandleOne(func(_ context.Context, take bool) (Use, error) { return c.fs.Use(take), nil }),
		turnsMethod.HandleOne(func(context.Context, call.None) ([]posix.Turn, error) { return c.fs.Turns(), nil }),
		openWithin.HandleOne(func(_ context.Context, q openQuery) ([]bool, error) { return c.fs.OpenWithin(q.Inos, q.Within), nil }),
	}
}

// poll asks every node at once, and returns the answers of those that give one.
func poll[Request, Answer any](ctx context.Context, c *Client, m call.Method[Request, Answer], request Request) (answers []Answer, err error) {
	status, err := c.Status(ctx)
	if err != nil {
		return nil, err
	}
	brief, cancel := context.WithTimeout(ctx, pollPatience)
	defer cancel()
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, n := range status.Nodes {
		asking.Go(func() {
			answer, failure := m.Last(brief, c.toNode(n.ID), request)
			mu.Lock()
			defer mu.Unlock()
			if failure == nil {
				answers = append(answers, answer)
			} else if brief.Err() == nil && !errors.Is(failure, node.ErrNoMember) {
				err = failure
			}
		})
	}
	asking.Wait()
	return answers, errors.Join(err, ctx.Err())
}

// Use is how an agent learns, from each node, which files are open or held. With
// take it also gets the opens since they were last taken. It takes no lock.
func (c *Client) Use(ctx context.Context, take bool) ([]Use, error) {
	return poll(ctx, c, fileUse, take)
}

// Opened says of each file whether any node has had it open since a time. Nodes
// remember their last 65,536 files, and none that were empty. It takes no lock.
// Clocks differ, so each node counts back from when the question reaches it, and
// misses a close that came sooner after since than the question took to travel.
func (c *Client) Opened(ctx context.Context, inos []Ino, since time.Time) ([]bool, error) {
	answers, err := poll(ctx, c, openWithin, openQuery{inos, time.Since(since)})
	opened := make([]bool, len(inos))
	for _, answer := range answers {
		for i := range min(len(answer), len(opened)) {
			opened[i] = opened[i] || answer[i]
		}
	}
	return opened, err
}

// Hold keeps the agent from releasing files to make room, until the returned
// function is called. They go only if a reader or a writer would otherwise get ENOSPC.
func (c *Client) Hold(inos ...Ino) (letGo func()) { return c.fs.Hold(inos...) }

// SetPinned keeps a regular file from being released, or allows that again. It does not stage the file.
func (c *Client) SetPinned(ctx context.Context, ino Ino, pinned bool) error {
	return c.fs.SetPinned(ctx, ino, pinned)
}

// ErrPinned refuses to release a file that is pinned.
var ErrPinned = posix.ErrPinned

func (c *Client) awaitRoom(ctx context.Context, blocks uint64, toRead bool) error {
	waits := &c.Counters().RoomWaits
	defer waits.Leave(waits.Enter())
	method := agentapi.MakeRoom
	if toRead {
		method = agentapi.MakeRoomToRead
	}
	made, err := method.Last(ctx, c.AskAgent, blocks*BlockSize)
	switch {
	case made && err == nil:
		return nil
	case ctx.Err() != nil || c.Err() != nil:
		return cmp.Or(context.Cause(ctx), c.Err())
	}
	return syscall.ENOSPC // an agent logs its own failures
}
