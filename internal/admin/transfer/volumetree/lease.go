package volumetree

import (
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/node/cluster"
)

// maxLeases bounds what a caller can have etcd keep.
const maxLeases = 1 << 16

// A leaseKey is a work lease of one node. A process may have several nodes.
type leaseKey struct {
	node *cluster.View
	name string
}

// leasedHere tells apart the workers of one node, which are all the same to etcd.
var leasedHere sync.Map

// AcquireLease takes a work lease, and reports false if another worker has it. Each user has
// names of their own. While etcd is away only this node's workers are kept out: at worst, work is done twice.
func (v *Tree) AcquireLease(name string) (bool, error) {
	v.mu.Lock()
	full := len(v.leases) >= maxLeases
	v.mu.Unlock()
	if full || len(name) > 64 {
		return false, syscall.EINVAL
	}
	key := leaseKey{v.cluster, fmt.Sprintf("cp/%d/%x", v.opts.Caller.UID, name)}
	if _, taken := leasedHere.LoadOrStore(key, nil); taken {
		return false, nil
	}
	release, err := v.cluster.AcquireWorkLease(v.ctx, key.name)
	if errors.Is(err, election.ErrWorkLeased) {
		leasedHere.Delete(key)
		return false, nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.leases[name] = func() {
		if err == nil {
			release()
		}
		leasedHere.Delete(key)
	}
	return true, nil
}

// ReleaseLease gives up a work lease, if the caller has it.
func (v *Tree) ReleaseLease(name string) error {
	v.mu.Lock()
	release := v.leases[name]
	delete(v.leases, name)
	v.mu.Unlock()
	if release != nil {
		release()
	}
	return nil
}
