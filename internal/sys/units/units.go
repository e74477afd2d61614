// Package units reads and writes numbers, sizes, rates, durations, times and percentages,
// so that flags and the configuration spell them alike. A value that is ambiguous or too
// large is refused, with an error that shows how to write it.
package units

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Day is 24 hours, whatever the clocks do.
const Day = 24 * time.Hour

// Year is 366 days, so that no number of years is shorter than as many years of the calendar.
const Year = 366 * Day

var errNotADuration = errors.New("is not a duration; write it like 0s, 30m, 12h, 7d, 2w or 1y")

const (
	sizeUnits = "KMGTPE"
	// Commas only set off thousands. In 1,5 and 0,500 one may be a decimal point, so those do not match.
	whole  = `(?:[1-9]\d{0,2}(?:,\d{3}){1,9}|\d{1,30})`
	number = `(` + whole + `(?:\.\d{1,30})?|\.\d{1,30})[\s\p{Zs}]*`
)

var (
	sizeForm     = regexp.MustCompile(`^` + number + `(?:([KMGTPE])(?:I?B|I)?|B|BYTES?)?$`)
	durationPart = regexp.MustCompile(`^` + number + `([A-Za-zµ]+)[\s\p{Zs}]*`)
	percentForm  = regexp.MustCompile(`^` + number + `%$`)
	countForm    = regexp.MustCompile(`^` + whole + `$`)
	amountForm   = regexp.MustCompile(`^` + number + `([A-Za-zµ]*)$`)
	bitsForm     = regexp.MustCompile(`(?:[KMGT]i?b(?:/|ps)|(?i:bits?)\b|[kmgt]bps)`)

	durationUnits = map[string]time.Duration{
		"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "ms": time.Millisecond,
		"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
		"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hrs": time.Hour, "hour": time.Hour, "hours": time.Hour,
		"d": Day, "day": Day, "days": Day,
		"w": 7 * Day, "week": 7 * Day, "weeks": 7 * Day,
		"y": Year, "yr": Year, "yrs": Year, "year": Year, "years": Year,
	}
)

// ParseSize reads a number of bytes, such as "4096", "1.5T", "10g", "10 GB" or
// "10GiB". Every unit is a power of 1024, however it is spelt.
func ParseSize(s string) (int64, error) {
	m := sizeForm.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(s)))
	if m == nil {
		return 0, fmt.Errorf("%q is not a size; write it like 4096, 512M, 1.5G or 10GiB%s", s, commaHint(s))
	}
	unit := int64(1)
	if m[2] != "" {
		unit <<= 10 * (1 + strings.Index(sizeUnits, m[2]))
	} else if strings.Contains(m[1], ".") {
		return 0, fmt.Errorf("%q is not a whole number of bytes; add a unit, such as M or G", s)
	}
	n := scale(m[1], unit)
	if !n.IsInt64() {
		return 0, fmt.Errorf("%q is too large; sizes must be below 8E", s)
	}
	return n.Int64(), nil
}

// commaHint ends the error of a text that may have a decimal comma.
func commaHint(s string) string {
	if strings.Contains(s, ",") {
		return "; a comma only sets off thousands, as in 1,000"
	}
	return ""
}

// ParseCount reads a whole number, such as "1000", "1,000" or "1_000". Leading zeros
// change nothing: only 0x, 0o or 0b chooses another base.
func ParseCount(s string) (uint64, error) {
	text, base := strings.TrimPrefix(strings.TrimSpace(s), "+"), 0
	if countForm.MatchString(text) {
		text, base = strings.ReplaceAll(text, ",", ""), 10
	} else if len(text) > 1 && text[0] == '0' && !strings.ContainsAny(text[1:2], "xXoObB") {
		base = 10 // base 0 would take 0_10 for octal
	}
	n, err := strconv.ParseUint(text, base, 64)
	switch {
	case errors.Is(err, strconv.ErrRange):
		return 0, fmt.Errorf("%q is too large", s)
	case err != nil:
		return 0, fmt.Errorf("%q is not a whole number of 0 or more%s", s, commaHint(s))
	}
	return n, nil
}

// ParseInteger is ParseCount for a number that may be negative.
func ParseInteger(s string) (int64, error) {
	text, negative := strings.CutPrefix(strings.TrimSpace(s), "-")
	n, err := ParseCount(text)
	if err != nil || n > math.MaxInt64 {
		return 0, fmt.Errorf("%q is not a whole number of up to 18 digits%s", s, commaHint(s))
	}
	if negative {
		return -int64(n), nil
	}
	return int64(n), nil
}

// CutUnit splits a text that is one number and at most one unit, such as "1,000 MiB".
// It does not check the unit.
func CutUnit(s string) (amount, unit string, ok bool) {
	m := amountForm.FindStringSubmatch(strings.TrimSpace(s))
	if m == nil {
		return "", "", false
	}
	return m[1], m[2], true
}

// ParseRate reads bytes a second: a size, alone or as in "100MB/s", "100MBps" or "2T/d".
func ParseRate(s string) (int64, error) {
	if bitsForm.MatchString(s) {
		return 0, fmt.Errorf("%q may count bits; give bytes, like 100MB/s", s)
	}
	if size, ok := strings.CutSuffix(strings.TrimSpace(s), "Bps"); ok {
		s = size + "B/s"
	}
	return perSecond(s, ParseSize)
}

// ParseFrequency reads how many times a second: a count, alone or as in "200/s" or "6,000/min".
func ParseFrequency(s string) (int64, error) { return perSecond(s, ParseInteger) }

// perSecond reads an amount that may be followed by a slash and a unit of time. It rounds down.
func perSecond(s string, parseAmount func(string) (int64, error)) (int64, error) {
	text, per, divided := strings.Cut(s, "/")
	amount, err := parseAmount(text)
	if err != nil || !divided {
		return amount, err
	}
	per = strings.TrimSpace(per)
	seconds := int64(durationUnits[strings.ToLower(per)] / time.Second)
	switch {
	case seconds == 0 || per == "M":
		return 0, fmt.Errorf("%q is not a rate; end it with /s, /min, /h or /d", s)
	case amount != 0 && amount/seconds == 0:
		return 0, fmt.Errorf("%q is less than 1 a second", s) // 0 would mean no limit
	}
	return amount / seconds, nil
}

// scale multiplies a decimal that matched the number pattern, rounding down.
func scale(decimal string, unit int64) *big.Int {
	integer, fraction, _ := strings.Cut(strings.ReplaceAll(decimal, ",", ""), ".")
	n, _ := new(big.Int).SetString(integer+fraction, 10)
	n.Mul(n, big.NewInt(unit))
	return n.Quo(n, new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(len(fraction))), nil))
}

// FormatSize writes a size for people, to one decimal: "512B", "1.5K", "10G".
// ParseSize reads the result.
func FormatSize(n int64) string {
	if -1024 < n && n < 1024 {
		return strconv.FormatInt(n, 10) + "B"
	}
	size, unit := float64(n)/1024, 0
	for max(size, -size) >= 1023.95 {
		size /= 1024
		unit++
	}
	return strings.TrimSuffix(strconv.FormatFloat(size, 'f', 1, 64), ".0") + sizeUnits[unit:unit+1]
}

// ParseDuration reads a length of time, such as "0s", "30m", "7d", "1d12h" or
// "2 weeks". A day is 24 hours, and a year 366 days. There are no negative durations.
func ParseDuration(s string) (time.Duration, error) {
	rest := strings.TrimSpace(s)
	if rest == "0" {
		return 0, nil
	}
	total := new(big.Int)
	for first := true; first || rest != ""; first = false {
		m := durationPart.FindStringSubmatch(rest)
		if m == nil || durationUnits[strings.ToLower(m[2])] == 0 {
			return 0, fmt.Errorf("%q %w%s", s, errNotADuration, commaHint(s))
		}
		if m[2] == "M" {
			return 0, fmt.Errorf("%q could be minutes or months; write m for minutes, or count days with d", s)
		}
		total.Add(total, scale(m[1], int64(durationUnits[strings.ToLower(m[2])])))
		rest = rest[len(m[0]):]
	}
	if !total.IsInt64() {
		return 0, fmt.Errorf("%q is too long; durations must be below 106751d", s)
	}
	return time.Duration(total.Int64()), nil
}

// InDays reports whether a text is a duration whose units are all days, weeks or years.
func InDays(s string) bool {
	rest := strings.TrimSpace(s)
	for first := true; first || rest != ""; first = false {
		m := durationPart.FindStringSubmatch(rest)
		if m == nil || durationUnits[strings.ToLower(m[2])] < Day {
			return false
		}
		rest = rest[len(m[0]):]
	}
	return true
}

// ParsePercent reads a share from "0%" to "100%", and returns it as a number from 0 to 100.
func ParsePercent(s string) (float64, error) {
	if m := percentForm.FindStringSubmatch(strings.TrimSpace(s)); m != nil {
		if p, err := strconv.ParseFloat(m[1], 64); err == nil && p <= 100 {
			return p, nil
		}
	}
	return 0, fmt.Errorf(`%q is not a share from 0%% to 100%%; write it like "85%%"`, s)
}
