// Package digest computes and holds the sums of whole files: the same BLAKE3, SHA-256 and MD5
// that b3sum, sha256sum and md5sum print.
//
// A large file is copied an object at a time, perhaps by several agents, any of which may be
// killed. So a [Hasher] can save its [State] after any block, and another can go on from there.
package digest

import (
	"fmt"
	"iter"
	"strings"
)

// An Algorithm is a kind of sum. Its number is stored.
type Algorithm uint8

// The algorithms.
const (
	BLAKE3 Algorithm = iota + 1
	SHA256
	MD5
)

var algorithms = [...]struct {
	name string
	size int
}{BLAKE3: {"blake3", 32}, SHA256: {"sha256", 32}, MD5: {"md5", 16}}

// ParseAlgorithm reads a name in either case, with or without a hyphen.
func ParseAlgorithm(name string) (Algorithm, error) {
	plain := strings.ReplaceAll(strings.ToLower(strings.TrimSpace(name)), "-", "")
	for a := range All.Each() {
		if plain == a.String() {
			return a, nil
		}
	}
	return 0, fmt.Errorf("%q is not a kind of sum; use blake3, sha256 or md5", name)
}

func (a Algorithm) String() string { return algorithms[a].name }

// Size returns the length of a sum, in bytes.
func (a Algorithm) Size() int { return algorithms[a].size }

// Set returns the set that has only a.
func (a Algorithm) Set() Set { return 1 << a }

// A Set is some algorithms, a bit for each.
type Set uint8

// All has every algorithm.
const All Set = 1<<BLAKE3 | 1<<SHA256 | 1<<MD5

// OfSize returns the algorithms whose sums have a length.
func OfSize(size int) (s Set) {
	for a := range All.Each() {
		if a.Size() == size {
			s |= a.Set()
		}
	}
	return s
}

// Has reports whether the set has an algorithm.
func (s Set) Has(a Algorithm) bool { return s&a.Set() != 0 }

// Each yields the algorithms, in the order of their numbers.
func (s Set) Each() iter.Seq[Algorithm] {
	return func(yield func(Algorithm) bool) {
		for a := BLAKE3; a <= MD5; a++ {
			if s.Has(a) && !yield(a) {
				return
			}
		}
	}
}
