package config

import (
	"math"
	"slices"
	"strings"
	"time"

	"github.com/bmatcuk/doublestar/v4"
)

// DefaultArchiveAfter is the delay of a rule that names none, and of a
// configuration without rules.
const DefaultArchiveAfter = time.Minute

// Rule says where the files that it matches are copied, and when.
type Rule struct {
	Number int // its place in the file, from 1; 0 for the rule implied by having none

	// Match is a glob over the whole path from the root of the volume. * stops
	// at a slash and ** does not: "**/*.tmp" matches at any depth.
	Match            string
	MinSize, MaxSize int64 // both inclusive

	Copies       []string      // names of repos; empty means never
	ArchiveAfter time.Duration // counted from the last change
}

// RuleFor gives the first rule that matches a file, whose path is relative to
// the root of the volume. With no rules, every file goes to every repo. If no
// rule matches, ok is false and the rule has no Copies: the file is not archived.
func (c *Config) RuleFor(path string, size int64) (rule Rule, ok bool) {
	if len(c.Rules) == 0 {
		return Rule{Match: "**", MaxSize: math.MaxInt64, Copies: c.repoNames(), ArchiveAfter: DefaultArchiveAfter}, true
	}
	path = strings.TrimLeft(path, "/")
	for _, r := range c.Rules {
		if r.MinSize <= size && size <= r.MaxSize && doublestar.MatchUnvalidated(r.Match, path) {
			return r, true
		}
	}
	return Rule{}, false
}

func readRules(top table, repos []string) []Rule {
	var rules []Rule
	for i, t := range top.repeated("rule") {
		t.allow("match", "min_size", "max_size", "copies", "archive_after")
		r := Rule{
			Number:       i + 1,
			Match:        readGlob(t),
			MinSize:      t.size("min_size", 0),
			MaxSize:      t.size("max_size", math.MaxInt64),
			Copies:       slices.Clone(repos),
			ArchiveAfter: t.duration("archive_after", DefaultArchiveAfter),
		}
		if t.has("copies") {
			r.Copies = t.choices("copies", "repo", repos)
		}
		if r.MinSize > r.MaxSize {
			t.refuse("max_size", "is below min_size (%s), so the rule can match nothing", FormatSize(r.MinSize))
		}
		rules = append(rules, r)
	}
	return rules
}

// readGlob refuses patterns that no path can match, because they would
// silently leave files without a copy.
func readGlob(t table) string {
	glob := strings.TrimPrefix(strings.TrimLeft(t.str("match", "**"), "/"), "./")
	elements := strings.Split(glob, "/")
	switch {
	case glob == "":
		t.refuse("match", `matches no file; write "**" for every file`)
	case !doublestar.ValidatePattern(glob):
		t.refuse("match", "%q is not a valid glob; close each [ and {", glob)
	case strings.HasSuffix(glob, "/"):
		t.refuse("match", "%q matches no file; did you mean %q?", glob, glob+"**")
	case slices.ContainsFunc(elements, func(e string) bool { return e == "" || e == "." || e == ".." }):
		t.refuse("match", `%q matches no file; write the path from the root of the volume, without "//", "." or ".."`, glob)
	}
	return glob
}
