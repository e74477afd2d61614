package cluster

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
)

// pollTimeout is how long a silent node keeps the answers of the others waiting.
const pollTimeout = 3 * time.Second

// Poll calls ask for every node at once, and returns the answers of those that give one.
func Poll[Answer any](ctx context.Context, v *View, ask func(context.Context, rpc.Relay) (Answer, error)) (answers []Answer, err error) {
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
			answer, failure := ask(brief, v.node.Leader.To(node.Route{Member: n.ID}))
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
