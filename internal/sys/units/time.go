package units

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The parts of a written time. The text is in upper case, with single spaces.
const (
	weekdayPart = `(?:(?P<weekday>[A-Z]{3,9}),? )?`
	yearPart    = `(?P<year>\d{4})`
	monthName   = `(?P<month>[A-Z]{3,9})`
	dayPart     = `(?P<day>\d{1,2})`
	clockPart   = `(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)?(?: ?(?P<half>[AP]M))?`
	zonePart    = `(?: ?(?P<zone>[+-]\d\d(?::?\d\d)?|[A-Z]{1,6}))?`
)

var (
	// calendarForms never has a day and a month that are both numbers before the year, as their order differs by country.
	calendarForms = []*regexp.Regexp{
		// RFC 3339, date -I, stat, systemd and scoutctl.
		regexp.MustCompile(`^` + weekdayPart + yearPart + `[-/](?P<month>\d{1,2})[-/]` + dayPart + `(?:[T _]` + clockPart + zonePart + `)?$`),
		// date, in the C locale and in en_GB.
		regexp.MustCompile(`^` + weekdayPart + monthName + ` ` + dayPart + ` ` + clockPart + zonePart + ` ` + yearPart + `$`),
		regexp.MustCompile(`^` + weekdayPart + dayPart + ` ` + monthName + ` ` + clockPart + zonePart + ` ` + yearPart + `$`),
		// date -R, date in en_US, and prose.
		regexp.MustCompile(`^` + weekdayPart + dayPart + ` ` + monthName + ` ` + yearPart + `(?:,? ` + clockPart + zonePart + `)?$`),
		regexp.MustCompile(`^` + weekdayPart + monthName + ` ` + dayPart + `,? ` + yearPart + `(?:,? ` + clockPart + zonePart + `)?$`),
	}
	epochForm    = regexp.MustCompile(`^@(-?)(\d{1,18})(?:[.,](\d+))?$`)
	yearLastForm = regexp.MustCompile(`^\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}(?:$|[ T,])`)
	clockForm    = regexp.MustCompile(`^\d{1,2}:\d\d(?::\d\d)?(?: ?[AP]M)?$`)
	digitsForm   = regexp.MustCompile(`^\d+(?:\.\d+)?$`)
	ageForm      = regexp.MustCompile(`^[\d.][\d.,]* ?[A-ZΜ]`)
)

// ParseTime reads a moment, in one of these forms:
//
//	2026-03-04T15:04:05.5Z          RFC 3339, with any fraction
//	2026-03-04                      the start of that day
//	2026-03-04 15:04                with a space or T, and with or without seconds
//	2h, 2h ago, now                 that long before now
//	@1772636645.5                   seconds since 1970
//	Wed Mar  4 15:04:05 UTC 2026    what date, date -R, date -Ins and stat print
//
// A time with no zone is in that of now. A text that could mean two moments, or none, is
// refused. The year is from 0 to 9999, which is more than time.Time.UnixNano can hold.
func ParseTime(text string, now time.Time) (time.Time, error) {
	plain := strings.Join(strings.Fields(text), " ")
	upper := strings.ToUpper(plain)
	if upper == "NOW" {
		return now, nil
	}
	if m := epochForm.FindStringSubmatch(upper); m != nil {
		return sinceEpoch(text, m[1] == "-", m[2], m[3], now.Location())
	}
	if written, ok := matchCalendar(upper); ok {
		t, err := written.moment(now.Location())
		if err != nil {
			return time.Time{}, fmt.Errorf("%q %w", text, err)
		}
		return t, nil
	}
	if !ageForm.MatchString(upper) {
		return time.Time{}, notATime(text, upper)
	}
	if strings.HasSuffix(upper, " AGO") {
		plain = plain[:len(plain)-len(" AGO")]
	}
	age, err := ParseDuration(plain)
	if errors.Is(err, errNotADuration) {
		return time.Time{}, notATime(text, upper)
	}
	if err != nil {
		return time.Time{}, err
	}
	return now.Add(-age), nil
}

// notATime says why a text fits no form.
func notATime(text, upper string) error {
	switch {
	case yearLastForm.MatchString(upper):
		return fmt.Errorf("%q could have the day or the month first; write the year, the month and the day, like 2026-03-04", text)
	case clockForm.MatchString(upper):
		return fmt.Errorf("%q has no date; write it like \"2026-03-04 15:04\"", text)
	case digitsForm.MatchString(upper):
		return fmt.Errorf("%q is only a number; write a date like 2026-03-04, an age like 2h, or seconds since 1970 like @1772636645", text)
	}
	return fmt.Errorf("%q is not a time; write it like 2026-03-04, \"2026-03-04 15:04\", 2026-03-04T15:04:05Z or \"2h ago\"%s", text, commaHint(text))
}

func sinceEpoch(text string, negative bool, whole, fraction string, zone *time.Location) (time.Time, error) {
	const first, last = -62167219200, 253402300799 // of the years 0 and 9999

	seconds, _ := strconv.ParseInt(whole, 10, 64) // 18 digits fit
	nanos := int64(nanoseconds(fraction))
	if negative {
		seconds, nanos = -seconds, -nanos
	}
	if seconds < first || seconds > last {
		return time.Time{}, fmt.Errorf("%q is not within the years 0 to 9999; after @, count seconds and not milliseconds", text)
	}
	return time.Unix(seconds, nanos).In(zone), nil
}

// nanoseconds reads the digits of a fraction of a second, and drops those past the ninth.
func nanoseconds(fraction string) int { return digits((fraction + "000000000")[:9]) }

// digits reads a few digits that a pattern has matched, or none.
func digits(text string) int {
	n, _ := strconv.Atoi(text)
	return n
}

// A writtenTime is the parts of a date and time, as they were typed. Those that were left out are empty.
type writtenTime struct {
	weekday, year, month, day            string
	hour, minute, second, fraction, half string
	zone                                 string
}

func matchCalendar(upper string) (writtenTime, bool) {
	for _, form := range calendarForms {
		m := form.FindStringSubmatch(upper)
		if m == nil {
			continue
		}
		part := func(name string) string { return m[form.SubexpIndex(name)] }
		w := writtenTime{
			weekday: part("weekday"), year: part("year"), month: part("month"), day: part("day"),
			hour: part("hour"), minute: part("minute"), second: part("second"), fraction: part("fraction"), half: part("half"),
			zone: part("zone"),
		}
		// In "4 Mar 15 2026", 15 is no time of day.
		if w.hour == "" || w.minute != "" || w.half != "" || w.zone != "" {
			return w, true
		}
	}
	return writtenTime{}, false
}

// moment returns the one moment that w means. Its error continues a sentence that begins with the text.
func (w writtenTime) moment(local *time.Location) (time.Time, error) {
	wall, err := w.wallClock()
	if err != nil {
		return time.Time{}, err
	}
	switch {
	case w.hour == "":
		return startOfDay(wall, local)
	case w.zone == "":
		return onlyMoment(wall, local)
	case slices.Contains([]string{"Z", "UT", "UTC", "GMT"}, w.zone):
		return wall.In(local), nil
	case w.zone[0] == '+' || w.zone[0] == '-':
		offset, err := parseOffset(w.zone)
		return wall.Add(-offset).In(local), err
	}
	// Names such as CST and IST mean several zones, so only those of the local zone are known.
	named := slices.DeleteFunc(momentsOf(wall, local), func(t time.Time) bool {
		name, _ := t.Zone()
		return !strings.EqualFold(name, w.zone)
	})
	if len(named) != 1 {
		return time.Time{}, fmt.Errorf("names the zone %s, which does not settle the time here; write its offset instead, like -05:00", w.zone)
	}
	return named[0], nil
}

// wallClock returns what the calendar and the clock show, as if in UTC.
func (w writtenTime) wallClock() (time.Time, error) {
	month := time.Month(digits(w.month))
	for m := time.January; m <= time.December; m++ {
		if abbreviates(w.month, m.String()) {
			month = m
		}
	}
	if month < time.January || month > time.December {
		return time.Time{}, errors.New("has no month from 1 to 12; write the year, the month and the day, like 2026-03-04")
	}
	date := time.Date(digits(w.year), month, digits(w.day), 0, 0, 0, 0, time.UTC)
	if date.Month() != month {
		return time.Time{}, fmt.Errorf("is not a date: %s %s has no day %s", month, w.year, w.day)
	}
	if w.weekday != "" && !abbreviates(w.weekday, date.Weekday().String()) {
		return time.Time{}, fmt.Errorf("contradicts itself: %s is a %s", date.Format(time.DateOnly), date.Weekday())
	}
	clock, err := w.timeOfDay()
	return date.Add(clock), err
}

func abbreviates(upper, name string) bool { return strings.HasPrefix(strings.ToUpper(name), upper) }

func (w writtenTime) timeOfDay() (time.Duration, error) {
	hour, minute, second := digits(w.hour), digits(w.minute), digits(w.second)
	if hour > 23 || minute > 59 || second > 59 || (w.half != "" && (hour < 1 || hour > 12)) {
		return 0, errors.New("has no time of day from 00:00:00 to 23:59:59")
	}
	if w.half != "" {
		hour %= 12
	}
	if w.half == "PM" {
		hour += 12
	}
	return time.Duration((hour*60+minute)*60+second)*time.Second + time.Duration(nanoseconds(w.fraction)), nil
}

// parseOffset reads +01, +0100 or +01:00.
func parseOffset(zone string) (time.Duration, error) {
	hours, minutes := digits(zone[1:3]), digits(strings.TrimPrefix(zone[3:], ":"))
	if hours > 23 || minutes > 59 {
		return 0, errors.New("has no offset from -23:59 to +23:59")
	}
	offset := time.Duration(hours*60+minutes) * time.Minute
	if zone[0] == '-' {
		return -offset, nil
	}
	return offset, nil
}

// momentsOf returns the moments at which a zone's clocks show wall, earliest first.
// There is none if a change of the clocks skips it, and two if one repeats it.
func momentsOf(wall time.Time, zone *time.Location) []time.Time {
	var moments []time.Time
	for _, near := range []time.Duration{-Day, 0, Day} {
		_, offset := wall.Add(near).In(zone).Zone()
		t := wall.Add(-time.Duration(offset) * time.Second).In(zone)
		_, actual := t.Zone()
		if actual == offset && !slices.ContainsFunc(moments, t.Equal) {
			moments = append(moments, t)
		}
	}
	slices.SortFunc(moments, time.Time.Compare)
	return moments
}

func onlyMoment(wall time.Time, zone *time.Location) (time.Time, error) {
	moments := momentsOf(wall, zone)
	switch len(moments) {
	case 1:
		return moments[0], nil
	case 0:
		return time.Time{}, fmt.Errorf("is skipped here when the clocks go forward; add an offset, like %s",
			wall.Format("2006-01-02T15:04:05.999999999")+wall.Add(-Day).In(zone).Format("Z07:00"))
	}
	return time.Time{}, fmt.Errorf("comes twice here when the clocks go back; write %s for the first, or %s for the second",
		moments[0].Format(time.RFC3339Nano), moments[1].Format(time.RFC3339Nano))
}

// startOfDay returns a day's first moment, which is not midnight where the clocks go forward then.
func startOfDay(midnight time.Time, zone *time.Location) (time.Time, error) {
	moments := momentsOf(midnight, zone)
	if len(moments) > 0 {
		return moments[0], nil
	}
	_, change := midnight.Add(-Day).In(zone).ZoneBounds()
	if change.Day() != midnight.Day() {
		return time.Time{}, errors.New("is a day that this zone skipped; add a time and an offset, like 2026-03-04T00:00:00Z")
	}
	return change, nil
}
