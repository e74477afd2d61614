package search

import (
	"math"
	"path"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/scout-archive/scout/internal/sys/units"
)

func TestSizesRoundUpToTheirUnit(t *testing.T) {
	const m, most = 1 << 20, math.MaxUint64
	for text, want := range map[string]Sizes{
		"+1G": {1<<30 + 1, most}, "-1M": {0, 0}, "-10M": {0, 9 * m}, "10M": {9*m + 1, 10 * m}, "10MiB": {9*m + 1, 10 * m},
		"0": {0, 0}, "0k": {0, 0}, "-0": {1, 0}, "+0": {1, most}, "5c": {5, 5}, "-100": {0, 99}, "-1.5M": {0, m + m/2 - 1},
	} {
		if got, err := ParseSizes(text); got != want || err != nil {
			t.Errorf("%s: %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "+", "+-1", "1b", "1X", "1.5", "9E"} {
		if got, err := ParseSizes(text); err == nil {
			t.Errorf("%q: %v", text, got)
		}
	}
}

func TestAgesInDaysRoundDown(t *testing.T) {
	now := time.Unix(2e9, 0)
	for _, c := range []struct {
		text    string
		in, out time.Duration
	}{
		{"-7d", 7 * day, 7*day + time.Second}, {"-7", -day, 8 * day}, {"+7d", 8*day + 1, 8 * day}, {"7d", 7 * day, 7*day - 1},
		{"7 days", 8*day - 1, 8 * day}, {"+0.5", 36*time.Hour + 1, 36 * time.Hour}, {"+5m", 5*time.Minute + 1, 5 * time.Minute},
		{"-1h30m", 90*time.Minute - 1, 90 * time.Minute}, {"5m", 4 * time.Minute, 5 * time.Minute},
	} {
		if got, err := ParseAges(c.text, now); err != nil || !got.Has(now.Add(-c.in)) || got.Has(now.Add(-c.out)) {
			t.Errorf("%s: %v, %v; want it to hold an age of %v, and not of %v", c.text, got, err, c.in, c.out)
		}
	}
	for _, text := range []string{"", "-", "1h30m", "+3M", "soon", "--1d"} {
		if got, err := ParseAges(text, now); err == nil {
			t.Errorf("%q: %v", text, got)
		}
	}
}

func TestSpellingsAgree(t *testing.T) {
	now := time.Unix(2e9, 0)
	for _, sign := range []string{"", "+", "-"} {
		for text, same := range map[string]string{"1w": "7d", "2 weeks": "14", "1w2d": "9d", "1y": "366d", "0.5w": "3.5d", "1,000": "1000d", "010\u00a0d ": "10d"} {
			got, err := ParseAges(sign+text, now)
			want, _ := ParseAges(sign+same, now)
			if err != nil || got != want {
				t.Errorf("%s%s: %v, %v; want %v", sign, text, got, err, want)
			}
		}
		for text, same := range map[string]string{"1,000M": "1000M", "010\u00a0M ": "10M", "1,000c": "1000"} {
			got, err := ParseSizes(sign + text)
			want, _ := ParseSizes(sign + same)
			if err != nil || got != want {
				t.Errorf("%s%s: %v, %v; want %v", sign, text, got, err, want)
			}
		}
	}
}

func TestDatesInPlaceOfAges(t *testing.T) {
	now := time.Unix(2e9, 0).In(time.FixedZone("", 3600))
	start := time.Date(2026, 3, 4, 0, 0, 0, 0, now.Location())
	for _, c := range []struct {
		text    string
		in, out time.Duration
	}{
		{"-2026-03-04", 0, -1}, {"+2026-03-04", -1, 0}, {"2026-03-04", 0, -1}, {"4 March 2026", day - 1, day}, {"-2026-03-04 12:00", day / 2, day/2 - 1},
	} {
		if got, err := ParseAges(c.text, now); err != nil || !got.Has(start.Add(c.in)) || got.Has(start.Add(c.out)) {
			t.Errorf("%s: %v, %v; want it to hold %v into that day, and not %v", c.text, got, err, c.in, c.out)
		}
	}
	for _, text := range []string{"2026-03-04 00:00", "2026-03-04 3pm", "-03/04/2026", "+1,5d"} {
		if got, err := ParseAges(text, now); err == nil {
			t.Errorf("%q: %v", text, got)
		}
	}
}

func TestGlobs(t *testing.T) {
	for _, c := range []struct{ pattern, yes, no string }{
		{"*.c", ".c", "a.cc"}, {"?", "é", "ab"}, {"??", "\xc3\xff", "é"}, {"[!a-c]", "d", "b"}, {"[]-]", "]", "a"}, {"[a-]", "-", "b"},
		{"[[:digit:]x]", "7", "a"}, {"[a", "[a", "a"}, {`\*`, "*", "a"}, {`[\]]`, "]", `\`}, {"*a*b", "abab", "aba"}, {"\xff*", "\xffé", "ÿ"},
	} {
		if m := (Glob{Pattern: c.pattern}).Compile(); !m.Match([]byte(c.yes)) || m.Match([]byte(c.no)) {
			t.Errorf("%q must match %q, and not %q", c.pattern, c.yes, c.no)
		}
	}
}

// With no brackets, the standard library has the same rules.
func FuzzGlob(f *testing.F) {
	f.Add(`*a?\**`, "baé*")
	f.Add("[![:alpha:]-", "x")
	f.Fuzz(func(t *testing.T, pattern, name string) {
		got := Glob{Pattern: pattern}.Compile().Match([]byte(name))
		plain := !strings.ContainsFunc(pattern+name, func(r rune) bool { return r == '[' || r == '/' || r >= utf8.RuneSelf })
		if want, err := path.Match(pattern, name); plain && err == nil && got != want {
			t.Errorf("%q against %q: %v", name, pattern, got)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add("+10M")
	f.Add("-7d")
	f.Fuzz(func(t *testing.T, text string) {
		if s, err := ParseSizes(text); err == nil && s.Min > s.Max+1 && s.Max != math.MaxUint64 {
			t.Errorf("%q: %v", text, s)
		}
		if s, err := ParseAges(text, time.Unix(2e9, 0)); err == nil && s == (Times{}) {
			t.Errorf("%q sets no bound", text)
		}
	})
}

func FuzzParseCounts(f *testing.F) {
	for _, seed := range []string{"0", "+1", "-2", "-0", "", "++1", "1.5", "99999999999"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		counts, err := ParseCounts(text)
		if err != nil {
			return
		}
		text = strings.TrimSpace(text)
		number, err := units.ParseCount(strings.TrimLeft(text, "+-"))
		n := int(number)
		more, fewer := text[0] == '+', text[0] == '-'
		if err != nil || counts.Has(n+1) != more || counts.Has(n) == (more || fewer) || n > 0 && counts.Has(n-1) != fewer {
			t.Errorf("%q gives %+v", text, counts)
		}
	})
}
