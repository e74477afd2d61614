package transfer

import (
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/member"
)

// maxClaims bounds what a caller can have etcd keep.
const maxClaims = 1 << 16

// A Board is where the workers of a job say what they are doing.
type Board interface {
	// Claim reports false if another worker has the name. A claim ends with its worker.
	Claim(name string) (bool, error)
	Release(name string) error
}

type nodeClaim struct {
	node *member.Member
	name string
}

// claimedHere tells apart the workers of one node, which are all the same to etcd.
var claimedHere sync.Map

// Claim implements Board. While etcd is away every claim succeeds: at worst, work is done twice.
func (v *Volume) Claim(name string) (bool, error) {
	v.mu.Lock()
	full := len(v.claims) >= maxClaims
	v.mu.Unlock()
	if full || len(name) > 64 {
		return false, syscall.EINVAL
	}
	key := nodeClaim{v.client, fmt.Sprintf("cp/%d/%x", v.Caller.UID, name)}
	if _, taken := claimedHere.LoadOrStore(key, nil); taken {
		return false, nil
	}
	release, err := v.client.Cluster.AcquireWorkLease(v.ctx, key.name)
	if errors.Is(err, election.ErrWorkLeased) {
		claimedHere.Delete(key)
		return false, nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.claims[name] = func() {
		if err == nil {
			release()
		}
		claimedHere.Delete(key)
	}
	return true, nil
}

// Release implements Board.
func (v *Volume) Release(name string) error {
	v.mu.Lock()
	release := v.claims[name]
	delete(v.claims, name)
	v.mu.Unlock()
	if release != nil {
		release()
	}
	return nil
}
