package core

import (
	"context"
	"errors"
	"hash/fnv"
	"math/rand/v2"

	"github.com/scout-archive/scout/lock/filelock"
)

// Exclusively runs fn while no other caller, on any node, runs under the same
// name. If one does, it waits, or without wait returns EAGAIN. A node that is put
// out loses the name at once, so this saves work and must not guard data.
func (c *Client) Exclusively(ctx context.Context, name string, wait bool, fn func() error) error {
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(name)) // a hash cannot fail
	// No file has inode number 0.
	l := FileLock{Owner: filelock.Owner{ID: rand.Uint64()}, Type: Exclusive, Start: hash.Sum64(), End: hash.Sum64()}
	if err := c.SetFileLock(ctx, l, wait); err != nil {
		return err
	}
	err := fn()
	l.Type = Unlock
	return errors.Join(err, c.SetFileLock(context.WithoutCancel(ctx), l, false))
}
