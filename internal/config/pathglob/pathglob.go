// Package pathglob matches the globs of rules and schedules against paths, in a
// time that is polynomial in the lengths of both.
//
// What a glob means is defined by the doublestar library, which tries each way to
// choose among the alternatives in braces. That is quickest for the globs that people
// write, but thirty pairs of alternatives give a thousand million ways. Such a glob
// goes to an automaton, which follows all the ways at once.
//
// The two agree, except where the library's answer depends on the order of its tries: for
// three stars in a row, a star just before a brace, an alternative that ends the glob with
// a slash, and a class that takes a slash after a star.
package pathglob

import (
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// maxWays is the most ways through a glob's braces that are tried one by one.
const maxWays = 1024

// Valid reports whether a glob closes each bracket and brace.
func Valid(glob string) bool { return doublestar.ValidatePattern(glob) }

// Split returns the directory that holds all that a glob matches, and the glob from there.
func Split(glob string) (dir, rest string) { return doublestar.SplitPattern(glob) }

// Match reports whether a whole path fits a valid glob.
func Match(glob, path string) bool {
	if hasFewWays(glob) {
		return doublestar.MatchUnvalidated(glob, path)
	}
	return compile(glob).match(path)
}

// hasFewWays reports whether the library's time for a glob has a small factor for its braces.
func hasFewWays(glob string) bool {
	// No comma more than doubles the ways, which settles most globs with no parsing.
	if 1<<min(strings.Count(glob, ","), 30) <= maxWays {
		return true
	}
	return !hasBracketFirst(glob) && countWays(glob) <= maxWays
}

// hasBracketFirst reports whether a class may start with ]. Within braces the library takes
// such a class to end there, so it may find more ways in what follows than countWays does.
func hasBracketFirst(glob string) bool {
	return strings.Contains(glob, "[]") || strings.Contains(glob, "[!]") || strings.Contains(glob, "[^]")
}

// countWays returns the ways through a glob's braces, or some number above maxWays.
func countWays(glob string) int {
	// A group has the ways of its finished alternatives, and those of the one being read.
	type group struct{ finished, reading int }
	open := []group{{reading: 1}}
	for at := 0; at < len(glob); at += tokenLength(glob[at:]) {
		inner := &open[len(open)-1]
		switch {
		case glob[at] == '{':
			open = append(open, group{reading: 1})
		case glob[at] == ',' && len(open) > 1:
			*inner = group{finished: min(inner.finished+inner.reading, maxWays+1), reading: 1}
		case glob[at] == '}' && len(open) > 1:
			open = open[:len(open)-1]
			outer := &open[len(open)-1]
			outer.reading = min(outer.reading*(inner.finished+inner.reading), maxWays+1)
		}
	}
	return open[0].reading
}
