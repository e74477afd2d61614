package pathglob

import (
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/bmatcuk/doublestar/v4"
)

// With the library alone, none of the paths that do not fit would get an answer.
func TestManyAlternativesTakeNoTime(t *testing.T) {
	many := strings.Repeat("{a,aa}", 60)
	for _, c := range []struct {
		glob, path string
		want       bool
	}{
		{many, strings.Repeat("a", 59), false},
		{many, strings.Repeat("a", 90), true},
		{many, strings.Repeat("a", 121), false},
		{many, strings.Repeat("a", 90) + "b", false},
		{"**/" + many + "/*.[ch]", "x/y/" + strings.Repeat("a", 100) + "/z.c", true},
		{"**/" + many + "/*.[ch]", strings.Repeat("a/", 5000) + "z.c", false},
		{"a" + strings.Repeat("{,}", 60) + "b", "a", false},
		{strings.Repeat("{*,?,{**/,a}}", 40) + "b", strings.Repeat("a", 200), false},
		{"{[]" + strings.Repeat("{a,aa}", 60) + "],b}c", "bd", false},
	} {
		if !Valid(c.glob) || Match(c.glob, c.path) != c.want {
			t.Errorf("%q on %q: want %v", c.glob, c.path, c.want)
		}
	}
}

// randomGlob also returns each way through its braces.
func randomGlob(rng *rand.Rand, depth int) (glob string, ways []string) {
	tokens := []string{"a", "a", "b", "é", "/", "/", "*", "*", "**", "**/", "/**", "?", "[a-b]", "[é,}]", "[!a/]", `\,`}
	ways = []string{""}
	for range rng.IntN(5) {
		text := tokens[rng.IntN(len(tokens))]
		choices := []string{text}
		if depth < 2 && rng.IntN(5) == 0 {
			first, firstWays := randomGlob(rng, depth+1)
			second, secondWays := randomGlob(rng, depth+1)
			text, choices = "{"+first+","+second+"}", append(firstWays, secondWays...)
		}
		var longer []string
		for _, way := range ways {
			for _, choice := range choices {
				longer = append(longer, way+choice)
			}
		}
		glob, ways = glob+text, longer
	}
	return glob, ways
}

func randomPath(rng *rand.Rand) string {
	names := make([]string, 1+rng.IntN(3))
	for i := range names {
		for range 1 + rng.IntN(3) {
			names[i] += []string{"a", "a", "a", "b", "b", "é", "*", ",", "\xff"}[rng.IntN(9)]
		}
	}
	return strings.Join(names, "/")
}

func TestTheAutomatonAgreesWithTheLibrary(t *testing.T) {
	rng, matches := rand.New(rand.NewPCG(1, 2)), 0
	odd := func(way string) bool { return strings.Contains(way, "***") || strings.HasSuffix(way, "/") }
	count := 10_000
	if os.Getenv("SCOUT_SOAK") == "1" {
		count = 1_000_000
	}
	for range count {
		glob, ways := randomGlob(rng, 0)
		if got := countWays(glob); got != min(len(ways), maxWays+1) {
			t.Fatalf("%q has %d ways, want %d", glob, got, len(ways))
		}
		if strings.Contains(strings.ReplaceAll(glob, "}", ""), "*{") || strings.Contains(glob, "*,") && strings.Contains(glob, "}{") || slices.ContainsFunc(ways, odd) {
			continue
		}
		a := compile(glob)
		for range 20 {
			path := randomPath(rng)
			want := doublestar.MatchUnvalidated(glob, path)
			if a.match(path) != want {
				t.Fatalf("%q on %q: want %v", glob, path, want)
			}
			if want {
				matches++
			}
		}
	}
	if matches < 1000 {
		t.Errorf("only %d paths have matched", matches)
	}
}

func FuzzMatch(f *testing.F) {
	f.Add(`{a,[b-d]{,\}}}?/é`, "c}x/é")
	f.Add("**/{*.c,x}", "a/b.c")
	f.Fuzz(func(t *testing.T, glob, path string) {
		if !Valid(glob) {
			return
		}
		got := compile(glob).match(path)
		plain := utf8.ValidString(glob) && !strings.Contains(glob, "*") && !hasBracketFirst(glob) && countWays(glob) <= maxWays
		if want := Match(glob, path); plain && got != want {
			t.Errorf("%q on %q: want %v", glob, path, want)
		}
	})
}
