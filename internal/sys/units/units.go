// Package units reads and writes sizes, durations, times and percentages, so that flags
// and the configuration spell them alike. A value that is ambiguous or too large is refused,
// with an error that shows how to write it.
package units

import (
	"errors"
	"fmt"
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
	number    = `(\d{1,30}(?:\.\d{1,30})?|\.\d{1,30})[\s\p{Zs}]*`
)

var (
	sizeForm     = regexp.MustCompile(`^` + number + `(?:([KMGTPE])(?:I?B|I)?|B|BYTES?)?$`)
	durationPart = regexp.MustCompile(`^` + number + `([A-Za-zµ]+)[\s\p{Zs}]*`)
	percentForm  = regexp.MustCompile(`^` + number + `%$`)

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
		return 0, fmt.Errorf("%q is not a size; write it like 4096, 512M, 1.5G or 10GiB", s)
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

// scale multiplies a decimal that matched the number pattern, rounding down.
func scale(decimal string, unit int64) *big.Int {
	whole, fraction, _ := strings.Cut(decimal, ".")
	n, _ := new(big.Int).SetString(whole+fraction, 10)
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
			return 0, fmt.Errorf("%q %w", s, errNotADuration)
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

// ParsePercent reads a share from "0%" to "100%", and returns it as a number from 0 to 100.
func ParsePercent(s string) (float64, error) {
	if m := percentForm.FindStringSubmatch(s); m != nil {
		if p, err := strconv.ParseFloat(m[1], 64); err == nil && p <= 100 {
			return p, nil
		}
	}
	return 0, fmt.Errorf(`%q is not a share from 0%% to 100%%; write it like "85%%"`, s)
}
