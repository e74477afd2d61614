package check

import (
	"hash/maphash"
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A digest stands for an item's value.
type digest [3]uint64

// A ledger compares the items that should exist with those that do, in fixed
// memory. Each is hashed into a bucket chosen by its key: added if it is wanted,
// taken away if it is there. The seed is random, so no user can craft a
// collision, and a bucket that balances is right but for one chance in 2^64.
type ledger struct {
	seed     maphash.Seed
	sums     []uint64
	auditing bool
}

const maxBuckets = 1 << 16

func newLedger(v *lsm.Version) ledger {
	buckets := uint64(1)
	for seg := range v.Segments() {
		buckets = min(buckets+seg.Items, maxBuckets)
	}
	return ledger{seed: maphash.MakeSeed(), sums: make([]uint64, max(buckets, 1))}
}

// want and have post an item. During an audit they post nothing, and report
// whether the item's bucket is out of balance.
func (l *ledger) want(k format.Key, d digest) bool { return l.post(k, d, 1) }
func (l *ledger) have(k format.Key, d digest) bool { return l.post(k, d, ^uint64(0)) }

func (l *ledger) post(k format.Key, d digest, sign uint64) bool {
	hash := maphash.Comparable(l.seed, [4]uint64{uint64(k.Zone)<<8 | uint64(k.Type), k.ID, k.A, k.B})
	sum := &l.sums[hash%uint64(len(l.sums))]
	if !l.auditing {
		*sum += sign * maphash.Comparable(l.seed, [4]uint64{hash, d[0], d[1], d[2]})
	}
	return l.auditing && *sum != 0
}

// startAudit reports whether there is anything to audit.
func (l *ledger) startAudit() bool {
	l.auditing = true
	return slices.ContainsFunc(l.sums, func(sum uint64) bool { return sum != 0 })
}
