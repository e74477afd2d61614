package digest

import (
	"encoding/hex"
	"fmt"
	"strings"
)

// Sums is the sums of one file's contents, as they are stored: for each, in the order of their
// algorithms, a byte for the algorithm, a byte for the length, and the sum. It may be empty.
type Sums string

// ParseSums checks stored bytes. It keeps the sums of algorithms that it does not know.
func ParseSums(p []byte) (s Sums, ok bool) {
	var last Algorithm
	for rest := p; len(rest) > 0; rest = rest[2+int(rest[1]):] {
		a := Algorithm(rest[0])
		if a <= last || len(rest) < 2 || len(rest) < 2+int(rest[1]) || All.Has(a) && int(rest[1]) != a.Size() {
			return "", false
		}
		last = a
	}
	return Sums(p), true
}

// field returns all that is stored for an algorithm, or nothing.
func (s Sums) field(a Algorithm) Sums {
	for len(s) > 0 {
		length := 2 + int(s[1])
		if Algorithm(s[0]) == a {
			return s[:length]
		}
		s = s[length:]
	}
	return ""
}

// Hex returns one sum in hexadecimal, or the empty string if s lacks it.
func (s Sums) Hex(a Algorithm) string {
	field := s.field(a)
	if field == "" {
		return ""
	}
	return hex.EncodeToString([]byte(field[2:]))
}

// ByName returns each sum in hexadecimal, under the name of its algorithm.
func (s Sums) ByName() map[string]string {
	named := map[string]string{}
	for a := range s.Algorithms().Each() {
		named[a.String()] = s.Hex(a)
	}
	return named
}

// Algorithms returns those for which s has a sum.
func (s Sums) Algorithms() (set Set) {
	for a := range All.Each() {
		if s.field(a) != "" {
			set |= a.Set()
		}
	}
	return set
}

// Only returns the sums of some algorithms.
func (s Sums) Only(set Set) (kept Sums) {
	for a := range set.Each() {
		kept += s.field(a)
	}
	return kept
}

// With adds those of other's sums that s lacks.
func (s Sums) With(other Sums) (both Sums) {
	for a := range All.Each() {
		if field := s.field(a); field != "" {
			both += field
		} else {
			both += other.field(a)
		}
	}
	return both
}

// Conflicts reports whether the two have different sums for some algorithm, and so are of different contents.
func (s Sums) Conflicts(other Sums) bool {
	shared := s.Algorithms() & other.Algorithms()
	return s.Only(shared) != other.Only(shared)
}

// A Claim is a sum that someone expects a file to have. BLAKE3 and SHA-256 look alike, so it may not be known which it is.
type Claim struct {
	Algorithms Set
	Sum        []byte
}

// ParseClaim reads a sum in hexadecimal, which may follow the name of its algorithm and a colon.
func ParseClaim(text string) (Claim, error) {
	named, digits := All, strings.TrimSpace(text)
	if name, rest, found := strings.Cut(digits, ":"); found {
		a, err := ParseAlgorithm(name)
		if err != nil {
			return Claim{}, err
		}
		named, digits = a.Set(), rest
	}
	sum, err := hex.DecodeString(digits)
	c := Claim{Algorithms: named & OfSize(len(sum)), Sum: sum}
	if err != nil || c.Algorithms == 0 {
		return Claim{}, fmt.Errorf("%q is not a sum; blake3 and sha256 have 64 hexadecimal digits, and md5 has 32", text)
	}
	return c, nil
}

// Matches reports whether one of some sums is the one that is claimed.
func (c Claim) Matches(s Sums) bool {
	for a := range c.Algorithms.Each() {
		if field := s.field(a); field != "" && string(field[2:]) == string(c.Sum) {
			return true
		}
	}
	return false
}
