package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/scout-archive/scout/internal/sys/units"
)

// A Cron is a set of minutes on a wall clock, as in crontab(5).
type Cron struct {
	// Each has a bit for each value that it allows.
	minutes, hours, days, months, weekdays uint64
	// eitherDay is set if both days and weekdays are restricted. One of them then suffices.
	eitherDay bool
}

// A cronField is the form of one of the five fields.
type cronField struct {
	noun     string
	min, max int
	names    []string // of the values from min on
}

var cronFields = [...]cronField{
	{"minute", 0, 59, nil}, {"hour", 0, 23, nil}, {"day", 1, 31, nil},
	{"month", 1, 12, strings.Fields("jan feb mar apr may jun jul aug sep oct nov dec")},
	{"weekday", 0, 7, strings.Fields("sun mon tue wed thu fri sat")},
}

var cronShorthands = map[string]string{
	"@hourly": "0 * * * *", "@daily": "0 0 * * *", "@midnight": "0 0 * * *", "@weekly": "0 0 * * 0",
	"@monthly": "0 0 1 * *", "@yearly": "0 0 1 1 *", "@annually": "0 0 1 1 *",
}

func parseCron(text string) (c Cron, err error) {
	words := strings.Fields(strings.ToLower(text))
	if len(words) == 1 {
		words = strings.Fields(cronShorthands[words[0]])
	}
	if len(words) != len(cronFields) {
		return c, fmt.Errorf(`%q must have five fields, for minute, hour, day, month and weekday, such as "30 2 * * mon-fri"`, text)
	}
	for i, set := range []*uint64{&c.minutes, &c.hours, &c.days, &c.months, &c.weekdays} {
		for item := range strings.SplitSeq(words[i], ",") {
			bits, err := cronFields[i].parse(item)
			*set |= bits
			if err != nil {
				return c, err
			}
		}
	}
	c.weekdays |= c.weekdays >> 7 // Sunday is 0 or 7
	c.eitherDay = words[2][0] != '*' && words[4][0] != '*'
	if !c.eitherDay && !c.hasDate() {
		return c, fmt.Errorf("%q names a day that none of its months has", text)
	}
	return c, nil
}

// parse reads *, N or N-M, perhaps with a /STEP.
func (f cronField) parse(item string) (bits uint64, err error) {
	span, stepText, stepped := strings.Cut(item, "/")
	first, last, step := f.min, f.max, 1
	if from, to, ranged := strings.Cut(span, "-"); ranged {
		first, last = f.value(from), f.value(to)
		if to == "sun" && first > 0 && f.max == 7 {
			last = 7 // Sunday ends a range such as fri-sun
		}
	} else if span != "*" {
		first = f.value(span)
		if !stepped {
			last = first
		}
	}
	if stepped {
		step, err = strconv.Atoi(stepText)
	}
	if err != nil || step < 1 || step > f.max || first < f.min || last > f.max || first > last {
		return 0, fmt.Errorf("%q is no %s; write *, a number from %d to %d, a range that rises, or one with a step, such as */2", item, f.noun, f.min, f.max)
	}
	for n := first; n <= last; n += step {
		bits |= 1 << n
	}
	return bits, nil
}

// value reads a number or a name, and returns -1 for a word that is neither.
func (f cronField) value(word string) int {
	if i := slices.Index(f.names, word); i >= 0 {
		return f.min + i
	}
	n, err := strconv.ParseUint(word, 10, 8)
	if err != nil {
		return -1
	}
	return int(n)
}

// hasDate reports whether any of the months has any of the days, which 30 February has
// not.
func (c Cron) hasDate() bool {
	const leapYear = 2024
	for t := time.Date(leapYear, 1, 1, 0, 0, 0, 0, time.UTC); t.Year() == leapYear; t = t.Add(units.Day) {
		if hasBit(c.months, int(t.Month())) && hasBit(c.days, t.Day()) {
			return true
		}
	}
	return false
}

func (c Cron) includes(wall time.Time) bool {
	date, weekday := hasBit(c.days, wall.Day()), hasBit(c.weekdays, int(wall.Weekday()))
	return hasBit(c.minutes, wall.Minute()) && hasBit(c.hours, wall.Hour()) && hasBit(c.months, int(wall.Month())) &&
		(date && weekday || c.eitherDay && (date || weekday))
}

func hasBit(set uint64, n int) bool { return set>>n&1 != 0 }

// parseTimeOfDay reads "2:30", or TOML's 02:30:00.
func parseTimeOfDay(text string) (Cron, error) {
	for _, layout := range []string{"15:04", "15:04:00"} {
		if t, err := time.Parse(layout, text); err == nil {
			return parseCron(fmt.Sprint(t.Minute(), t.Hour(), " * * *"))
		}
	}
	return Cron{}, fmt.Errorf(`%q is not a time of day; write hours and minutes, from "00:00" to "23:59"`, text)
}
