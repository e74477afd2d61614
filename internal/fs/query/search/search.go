// Package search holds the tests by which find picks files, and reads them as
// users write them. Where GNU find has the same test, it rounds in the same way,
// so the two pick the same files.
package search

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/scout-archive/scout/internal/sys/units"
)

// Sizes is the sizes from Min to Max, both included.
type Sizes struct{ Min, Max uint64 }

// Has reports whether a size is among them.
func (s Sizes) Has(size uint64) bool { return s.Min <= size && size <= s.Max }

// Counts is the numbers from Min to Max, both included.
type Counts struct{ Min, Max int }

// Has reports whether a number is among them.
func (c Counts) Has(n int) bool { return c.Min <= n && n <= c.Max }

// ParseCounts reads a test such as "+1", "-2" or "0": more than, fewer than or just that many.
func ParseCounts(text string) (Counts, error) {
	sign, rest := cutSign(text)
	number, err := units.ParseCount(rest)
	switch n := int(number); {
	case err != nil || number > math.MaxUint16 || strings.Contains(rest, "+"):
		return Counts{}, fmt.Errorf("%q is not a count; write it like 2, +1 or -2", text)
	case sign == '+':
		return Counts{n + 1, math.MaxInt}, nil
	case sign == '-':
		return Counts{0, n - 1}, nil
	default:
		return Counts{n, n}, nil
	}
}

// Times is the times after After and before Before, both excluded. A zero time is no bound.
type Times struct{ After, Before time.Time }

// Has reports whether a time is among them.
func (s Times) Has(t time.Time) bool {
	return (s.After.IsZero() || t.After(s.After)) && (s.Before.IsZero() || t.Before(s.Before))
}

const day = units.Day

func cutSign(text string) (sign byte, rest string) {
	text = strings.TrimSpace(text)
	if strings.HasPrefix(text, "+") || strings.HasPrefix(text, "-") {
		return text[0], text[1:]
	}
	return 0, text
}

// ParseSizes reads a test such as "+1G", "-10M" or "0". A file's size is first
// rounded up to the unit, so only empty files are "-1M". With no unit, with c, or
// with a fraction, bytes are compared.
func ParseSizes(text string) (Sizes, error) {
	sign, rest := cutSign(text)
	unit := int64(1)
	if amount, name, ok := units.CutUnit(rest); ok && !strings.Contains(amount, ".") {
		switch name {
		case "b":
			return Sizes{}, fmt.Errorf("%q could be bytes or blocks; write c for bytes, or use K", text)
		case "c":
			rest = amount
		default:
			unit, _ = units.ParseSize("1" + name) // a wrong unit fails below
		}
	}
	n, err := units.ParseSize(rest)
	if err != nil {
		return Sizes{}, err
	}
	switch {
	case sign == '+':
		return Sizes{uint64(n) + 1, math.MaxUint64}, nil
	case sign == '-' && n == 0:
		return Sizes{1, 0}, nil
	case sign == '-':
		return Sizes{0, uint64(n - unit)}, nil
	}
	return Sizes{uint64(max(n-unit+1, 0)), uint64(n)}, nil
}

// ParseAges reads a test such as "-7d" or "+30m". Days, which are the default,
// count as in GNU's -mtime: only whole ones, so "+7d" is eight days or more.
// Weeks and years stand for their days. Shorter units count as in -mmin.
//
// In place of the age it takes a time, as units.ParseTime does: "-2026-03-04" is from
// then on, "+2026-03-04" is before then, and "2026-03-04" is that day.
func ParseAges(text string, now time.Time) (Times, error) {
	sign, rest := cutSign(text)
	var unit time.Duration
	if _, name, ok := units.CutUnit(rest); ok && name == "" {
		rest += "d"
	} else if ok {
		unit, _ = units.ParseDuration("1" + name) // a wrong unit fails below
	}
	if units.InDays(rest) {
		unit = day
	}
	age, err := units.ParseDuration(rest)
	if err != nil {
		return parseDates(sign, rest, now)
	}
	edge := now.Add(-age)
	switch {
	case unit == day && sign == '-':
		edge = edge.Add(-time.Second) // as GNU does
	case unit == day:
		edge = edge.Add(-day)
	}
	switch {
	case sign == '-':
		return Times{After: edge}, nil
	case sign == '+':
		return Times{Before: edge}, nil
	case unit == 0:
		return Times{}, fmt.Errorf("%q has several units; put - before it for newer files, or + for older ones", text)
	}
	return Times{After: edge, Before: edge.Add(unit + 1)}, nil
}

func parseDates(sign byte, text string, now time.Time) (Times, error) {
	t, err := units.ParseTime(text, now)
	switch {
	case err != nil:
		return Times{}, err
	case t.Year() < 2: // the zero time is no bound
		return Times{}, fmt.Errorf("%q is too long ago", text)
	case sign == '-':
		return Times{After: t.Add(-1)}, nil
	case sign == '+':
		return Times{Before: t}, nil
	}
	// The day may have 23 or 25 hours, so the parser finds both of its ends.
	start, errStart := units.ParseTime(t.Format(time.DateOnly), now)
	end, errEnd := units.ParseTime(t.Add(day+day/2).Format(time.DateOnly), now)
	if errStart != nil || errEnd != nil || !start.Equal(t) || strings.ContainsAny(text, ":@") {
		return Times{}, fmt.Errorf("%q is a moment; put - before it for newer files, or + for older ones", text)
	}
	return Times{After: start.Add(-1), Before: end}, nil
}
