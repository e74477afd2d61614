package lsm

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
)

// MaxValue is the length of the longest value, in bytes.
const MaxValue = 128 << 10

// maxKeyLen is the length of the longest key, in bytes. A key is never empty.
const maxKeyLen = 32

func less(a, b []byte) bool { return bytes.Compare(a, b) < 0 }

// before reports whether key lies below an upper bound, where nil means none.
func before(key, hi []byte) bool { return hi == nil || less(key, hi) }

func minKey(a, b []byte) []byte {
	if less(b, a) {
		return b
	}
	return a
}

func maxKey(a, b []byte) []byte {
	if less(a, b) {
		return b
	}
	return a
}

// successor returns the smallest key above key. Keys have a longest length, so
// no key lies between the two. Above the very last key it returns a bound that
// is one byte too long to be a key.
func successor(key []byte) []byte {
	if len(key) >= maxKeyLen {
		for i, b := range slices.Backward(key[:maxKeyLen]) {
			if b != 0xff {
				return append(key[:i:i], b+1)
			}
		}
	}
	return append(slices.Clip(key), 0)
}

// predecessor is the inverse of successor.
func predecessor(key []byte) []byte {
	last := len(key) - 1
	if key[last] == 0 {
		return key[:last:last]
	}
	return append(append(key[:last:last], key[last]-1), bytes.Repeat([]byte{0xff}, max(maxKeyLen-len(key), 0))...)
}

// distance estimates how far b lies above a, with keys read as fractions of one.
func distance(a, b []byte) float64 {
	shared := commonPrefixLen(a, b)
	var x, y [8]byte
	copy(x[:], a[shared:])
	copy(y[:], b[shared:])
	return math.Ldexp(float64(binary.BigEndian.Uint64(y[:])-binary.BigEndian.Uint64(x[:])), -8*(shared+len(x)))
}

// keyRange is the keys from first to last, both included.
type keyRange struct{ first, last []byte }

var allKeys = keyRange{[]byte{0}, bytes.Repeat([]byte{0xff}, maxKeyLen)}

func (r keyRange) contains(key []byte) bool { return !less(key, r.first) && !less(r.last, key) }

func (r keyRange) overlaps(o keyRange) bool { return !less(r.last, o.first) && !less(o.last, r.first) }

// cover returns the smallest range that contains both r and o.
func (r keyRange) cover(o keyRange) keyRange {
	return keyRange{minKey(r.first, o.first), maxKey(r.last, o.last)}
}

// union sorts ranges and joins those that overlap, in place.
func union(ranges []keyRange) []keyRange {
	slices.SortFunc(ranges, func(a, b keyRange) int { return bytes.Compare(a.first, b.first) })
	joined := ranges[:0]
	for _, r := range ranges {
		if n := len(joined); n > 0 && joined[n-1].overlaps(r) {
			joined[n-1] = joined[n-1].cover(r)
		} else {
			joined = append(joined, r)
		}
	}
	return joined
}
