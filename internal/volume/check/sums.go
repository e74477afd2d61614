package check

import (
	"hash/maphash"
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A digest stands for an item's value.
type digest [3]uint64

// impliedSums compares the items that should exist with those that do, in fixed
// memory. Each item is hashed into a bucket chosen by its key: the hash is added if
// another item implies it, and subtracted if it is there. The seed is random, so no
// user can craft a collision, and a bucket whose sum is zero is right but for one
// chance in 2^64.
//
// The first scan fills the buckets. If any is not zero, a second scan, the audit,
// looks up only the items that fall into those buckets.
type impliedSums struct {
	seed     maphash.Seed
	buckets  []uint64
	auditing bool
}

const maxBuckets = 1 << 16

func newImpliedSums(v *lsm.Version) impliedSums {
	buckets := uint64(1)
	for seg := range v.Segments() {
		buckets = min(buckets+seg.Items, maxBuckets)
	}
	return impliedSums{seed: maphash.MakeSeed(), buckets: make([]uint64, max(buckets, 1))}
}

// want adds an item that should exist, and have subtracts one that does. During the
// audit they change nothing, and report whether the item must be looked up because its
// bucket is not zero.
func (s *impliedSums) want(k format.Key, d digest) bool { return s.add(k, d, 1) }
func (s *impliedSums) have(k format.Key, d digest) bool { return s.add(k, d, ^uint64(0)) }

func (s *impliedSums) add(k format.Key, d digest, sign uint64) bool {
	hash := maphash.Comparable(s.seed, [4]uint64{uint64(k.Zone)<<8 | uint64(k.Type), k.ID, k.A, k.B})
	sum := &s.buckets[hash%uint64(len(s.buckets))]
	if !s.auditing {
		*sum += sign * maphash.Comparable(s.seed, [4]uint64{hash, d[0], d[1], d[2]})
	}
	return s.auditing && *sum != 0
}

// startAudit reports whether there is anything to audit.
func (s *impliedSums) startAudit() bool {
	s.auditing = true
	return slices.ContainsFunc(s.buckets, func(sum uint64) bool { return sum != 0 })
}
