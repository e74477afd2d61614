package agent

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/scout-archive/scout/archive/internal/copier"
	"github.com/scout-archive/scout/internal/volume/format"
)

// fileLocks keep two batches of one agent from copying the same file at once.
type fileLocks struct {
	mu       sync.Mutex
	holders  map[format.Ino]*copier.Batch
	unlocked chan struct{} // closed by the next drop; nil if no one waits
}

// tryLock locks a file for a batch, unless another has it.
func (c *fileLocks) tryLock(b *copier.Batch, ino format.Ino) bool {
	return c.lockAll(b, []format.Ino{ino}) == nil
}

// lock takes files all at once, so that two batches cannot wait for each other.
func (c *fileLocks) lock(ctx context.Context, b *copier.Batch, inos []format.Ino) error {
	for {
		dropped := c.lockAll(b, inos)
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

// lockAll locks all of the files, or returns when to try again.
func (c *fileLocks) lockAll(b *copier.Batch, inos []format.Ino) (retry <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if slices.ContainsFunc(inos, func(ino format.Ino) bool { return c.holders[ino] != nil }) {
		if c.unlocked == nil {
			c.unlocked = make(chan struct{})
		}
		return c.unlocked
	}
	if c.holders == nil {
		c.holders = map[format.Ino]*copier.Batch{}
	}
	for _, ino := range inos {
		c.holders[ino] = b
	}
	return nil
}

func (c *fileLocks) unlock(b *copier.Batch) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.holders, func(_ format.Ino, holder *copier.Batch) bool { return holder == b })
	if c.unlocked != nil {
		close(c.unlocked)
		c.unlocked = nil
	}
}
