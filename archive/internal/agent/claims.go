package agent

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/scout-archive/scout/archive/internal/copier"
	"github.com/scout-archive/scout/internal/volume/format"
)

// claims keep two batches of one agent from copying the same file at once.
type claims struct {
	mu      sync.Mutex
	holders map[format.Ino]*copier.Batch
	dropped chan struct{} // closed by the next drop; nil if no one waits
}

// try claims a file for a batch, unless another has it.
func (c *claims) try(b *copier.Batch, ino format.Ino) bool {
	return c.take(b, []format.Ino{ino}) == nil
}

// await claims files all at once, so that two batches cannot wait for each other.
func (c *claims) await(ctx context.Context, b *copier.Batch, inos []format.Ino) error {
	for {
		dropped := c.take(b, inos)
		if dropped == nil {
			return nil
		}
		select {
		case <-dropped:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// take claims all of the files, or returns when to try again.
func (c *claims) take(b *copier.Batch, inos []format.Ino) (retry <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if slices.ContainsFunc(inos, func(ino format.Ino) bool { return c.holders[ino] != nil }) {
		if c.dropped == nil {
			c.dropped = make(chan struct{})
		}
		return c.dropped
	}
	if c.holders == nil {
		c.holders = map[format.Ino]*copier.Batch{}
	}
	for _, ino := range inos {
		c.holders[ino] = b
	}
	return nil
}

func (c *claims) drop(b *copier.Batch) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.holders, func(_ format.Ino, holder *copier.Batch) bool { return holder == b })
	if c.dropped != nil {
		close(c.dropped)
		c.dropped = nil
	}
}
