package cluster

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/volume/format"
)

// pollTimeout is how long a silent node keeps the answers of the others waiting.
const pollTimeout = 3 * time.Second

// ToNode reaches the routes of one node, or fails with node.ErrNoMember.
func (v *View) ToNode(id format.MemberID) call.Transport {
	return func(ctx context.Context, method string, request []byte, each func([]byte) error) error {
		return v.node.Leader.Ask(ctx, node.Question{Member: id, Method: method, Body: request}, each)
	}
}

// Poll asks every node at once, and returns the answers of those that give one.
func Poll[Request, Answer any](ctx context.Context, v *View, m call.Method[Request, Answer], request Request) (answers []Answer, err error) {
	status, err := v.Status(ctx)
	if err != nil {
		return nil, err
	}
	brief, cancel := context.WithTimeout(ctx, pollTimeout)
	defer cancel()
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, n := range status.Nodes {
		asking.Go(func() {
			answer, failure := m.Last(brief, v.ToNode(n.ID), request)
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
