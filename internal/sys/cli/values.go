package cli

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/scout-archive/scout/internal/sys/units"
)

type integer interface {
	~int | ~int64 | ~uint32 | ~uint64
}

// Count returns a number with its noun, which gains an s unless the number is 1.
func Count[N integer](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// Bytes writes a size as flags and the configuration take it: 512B, 1.5K, 10G.
func Bytes[N integer](n N) string {
	if n > 0 {
		return units.FormatSize(int64(min(uint64(n), math.MaxInt64)))
	}
	return units.FormatSize(int64(n))
}

// FormatTime writes a time in the reader's zone.
func FormatTime(t time.Time) string { return t.Local().Format(time.DateTime) }

var timeUnits = []struct {
	length time.Duration
	name   string
}{{24 * time.Hour, "d"}, {time.Hour, "h"}, {time.Minute, "m"}, {time.Second, "s"}}

// FormatDuration writes a length of time as flags and the configuration take it, rounded
// down to two units: 350ms, 4.2s, 45s, 3m20s, 7d.
func FormatDuration(d time.Duration) string {
	for i, unit := range timeUnits[:len(timeUnits)-1] {
		next := timeUnits[i+1]
		if d >= unit.length && d%unit.length >= next.length {
			return fmt.Sprintf("%d%s%d%s", d/unit.length, unit.name, d%unit.length/next.length, next.name)
		}
		if d >= unit.length {
			return fmt.Sprintf("%d%s", d/unit.length, unit.name)
		}
	}
	switch {
	case d >= 10*time.Second:
		return d.Truncate(time.Second).String()
	case d >= time.Second:
		return d.Truncate(100 * time.Millisecond).String()
	}
	return max(d, 0).Truncate(time.Millisecond).String()
}

// Size is a flag that takes a positive number of bytes, such as 512M. It is 0 if not given.
type Size int64

// Set implements pflag.Value.
func (s *Size) Set(text string) error { return s.set(text, units.ParseSize) }

func (s *Size) set(text string, parse func(string) (int64, error)) error {
	n, err := parse(text)
	if err != nil {
		return err
	}
	if n == 0 {
		return errors.New("a size must be more than 0")
	}
	*s = Size(n)
	return nil
}

// String implements pflag.Value.
func (s *Size) String() string {
	if *s == 0 {
		return "0"
	}
	return Bytes(*s)
}

// Type implements pflag.Value.
func (*Size) Type() string { return "size" }

// Rate makes a Size the flag of a number of bytes a second, such as 100M or 100MB/s.
type Rate struct{ *Size }

// Set implements pflag.Value.
func (r Rate) Set(text string) error { return r.set(text, units.ParseRate) }

// Duration is a flag that takes a length of time, such as 30s or 7d, of at least Least.
type Duration struct{ Value, Least time.Duration }

// Set implements pflag.Value.
func (d *Duration) Set(text string) error {
	value, err := units.ParseDuration(text)
	if err != nil {
		return err
	}
	if value < d.Least {
		return fmt.Errorf("it must be at least %s", FormatDuration(d.Least))
	}
	d.Value = value
	return nil
}

// String implements pflag.Value.
func (d *Duration) String() string { return FormatDuration(d.Value) }

// Type implements pflag.Value.
func (*Duration) Type() string { return "duration" }

// Percent is a flag that takes a share from 1% to 100%, with or without the sign.
type Percent uint8

// Set implements pflag.Value.
func (p *Percent) Set(text string) error {
	n, err := units.ParseCount(strings.TrimSuffix(strings.TrimSpace(text), "%"))
	if err != nil || n < 1 || n > 100 {
		return errors.New("it must be a whole number from 1% to 100%")
	}
	*p = Percent(n)
	return nil
}

// String implements pflag.Value.
func (p *Percent) String() string { return fmt.Sprintf("%d%%", *p) }

// Type implements pflag.Value.
func (*Percent) Type() string { return "percent" }
