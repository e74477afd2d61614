package core

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/posix"
)

// ErrNoMemory means that a file cannot be held in the memory tier. The error that wraps it says why.
var ErrNoMemory = posix.ErrNoMemory

// MemoryStatus describes a node's memory tier, in bytes.
type MemoryStatus struct {
	// Size is the data held, and Limit the most that it may ever be. Allowed is
	// the most for now: less than Limit while the host is short of memory.
	Size, Limit, Allowed uint64
	// Hits have been read from the tier since the node joined, and Misses from
	// the device. Both count whole blocks, and stay 0 while the tier is off.
	Hits, Misses uint64
}

// Memory returns the state of this node's memory tier.
func (c *Client) Memory() MemoryStatus { return MemoryStatus(c.memory.Stats()) }

// LoadMemory brings a regular file into this node's memory tier, and has the agent
// stage it first if need be. The file stays until it is changed, or until the room
// is needed: by the host, by a later load, or by hot data once the file has been
// read or an hour has passed. One that cannot fit gives ErrNoMemory and is not
// staged; one that changes meanwhile gives ErrVersionMoved.
func (c *Client) LoadMemory(ctx context.Context, ino Ino) error {
	defer c.Hold(ino)()
	if err := c.fs.LoadMemory(ctx, ino, false); !errors.Is(err, ErrOffline) {
		return err
	}
	failures, err := c.StageFiles(ctx, []Ino{ino})
	if err := errors.Join(append(failures, err)...); err != nil {
		return err
	}
	return c.fs.LoadMemory(ctx, ino, true)
}
