package cluster

import (
	"context"
	"errors"
	"hash/fnv"
	"math/rand/v2"

	"github.com/scout-archive/scout/lock/filelock"
)

// Exclusively runs fn while no other caller, on any node, runs under the same
// name. If one does, it waits, or without wait returns EAGAIN. A node that is
// expelled loses the name at once, so this saves work and must not guard data.
func (v *View) Exclusively(ctx context.Context, name string, wait bool, fn func() error) error {
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(name)) // a hash cannot fail
	// The name is one byte of a file lock on inode 0, which no file has.
	l := filelock.Lock{Owner: filelock.Owner{ID: rand.Uint64()}, Type: filelock.Exclusive, Start: hash.Sum64(), End: hash.Sum64()}
	if err := v.node.FileLocks.Set(ctx, l, wait); err != nil {
		return err
	}
	err := fn()
	l.Type = filelock.Unlock
	return errors.Join(err, v.node.FileLocks.Set(context.WithoutCancel(ctx), l, false))
}

// AcquireWorkLease marks some work as this node's, until release is called, the node
// fails, or it has been silent for about two seconds. It returns election.ErrWorkLeased if
// the work is another node's, and other errors while etcd is away. A work lease saves work
// and guards nothing: two nodes may hold the same one after an outage of etcd.
func (v *View) AcquireWorkLease(ctx context.Context, name string) (release func(), err error) {
	releaseLease, err := v.coordinator.AcquireWorkLease(ctx, name)
	if err != nil {
		return nil, err
	}
	// The caller may be stuck in I/O on a hung path when the node is expelled.
	// Its work lease must not keep others from the work until that path returns.
	stop := context.AfterFunc(v.node.Context(), releaseLease)
	return func() {
		stop()
		releaseLease()
	}, nil
}
