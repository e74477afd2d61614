package config

import (
	"strings"
	"testing"
	"time"
)

func TestWhenAScheduleRuns(t *testing.T) {
	const berlin = "at = '2:30'\ntimezone = 'Europe/Berlin'"
	for _, tc := range []struct{ keys, now, run string }{
		{"at = '02:30'", "2026-01-05 02:29", ""},
		{"at = 02:30:00", "2026-01-05 02:30", "2026-01-05 02:30"},
		{"at = '02:30'", "2026-01-05 03:29", "2026-01-05 02:30"},
		{"at = '02:30'", "2026-01-05 03:30", ""},
		{"at = '23:59'\ncatch_up = '1m'", "2026-01-05 23:59", "2026-01-05 23:59"},
		{"cron = '@weekly'\ncatch_up = '7d'", "2026-01-10 12:00", "2026-01-04 00:00"},
		{"cron = '*/20 8-17/3 * Jan,3 mon-fri'", "2026-01-05 11:59", "2026-01-05 11:40"},
		{"cron = '0 0 * * mon-fri'", "2026-01-04 00:00", ""},
		{"cron = '0 0 * * sat-sun'", "2026-01-04 00:00", "2026-01-04 00:00"},
		{"cron = '0 0 13 * 7'", "2026-01-04 00:00", "2026-01-04 00:00"},
		{"cron = '0 0 13 * 7'", "2026-01-13 00:00", "2026-01-13 00:00"},
		{"cron = '0 0 */2 * 0'", "2026-01-04 00:00", ""},
		{berlin, "2026-01-05 01:30", "2026-01-05 02:30"},
		{berlin, "2026-03-29 00:59", ""},
		{berlin, "2026-03-29 01:00", "2026-03-29 02:30"}, // the clocks skip it
		{berlin, "2026-10-25 00:30", "2026-10-25 02:30"},
		{berlin + "\ncatch_up = '2h'", "2026-10-25 01:30", "2026-10-25 02:30"}, // and show it again
	} {
		const layout = "2006-01-02 15:04"
		now, err := time.Parse(layout, tc.now)
		if err != nil {
			t.Fatal(err)
		}
		got := ""
		if run := mustParse(t, "[[prestage]]\npaths = ['a']\n"+tc.keys).Prestage[0].LastRun(now); run != 0 {
			got = time.Unix(int64(run)*60, 0).UTC().Format(layout)
		}
		if got != tc.run {
			t.Errorf("%q at %s UTC: the run of %q, want %q", tc.keys, tc.now, got, tc.run)
		}
	}
}

func TestSchedulesThatCannotBeMeant(t *testing.T) {
	for keys, want := range map[string]string{
		"match = '*'":                         "has no time",
		"at = '1:00'":                         "names no files",
		"at = '24:00'":                        "not a time of day",
		"at = '1:00'\ncron = '@daily'":        "remove one",
		"cron = '* * * *'":                    "five fields",
		"cron = '60 * * * *'":                 "is no minute",
		"cron = '*/0 * * * *'":                "is no minute",
		"cron = '0 5-1 * * *'":                "is no hour",
		"cron = '0 0 * * mon,'":               "is no weekday",
		"cron = '0 0 30 feb *'":               "none of its months",
		"at = '1:00'\ntimezone = 'Local'":     "not a time zone",
		"at = '1:00'\ntimezone = 'Asia/Oslo'": "not a time zone",
		"at = '1:00'\ncatch_up = '0s'":        "must be from",
		"at = '1:00'\npaths = ['../x']":       "from the root of the volume",
		"at = '1:00'\npath = 'x'":             `did you mean "paths"?`,
	} {
		if _, err := Parse([]byte("[[prestage]]\n" + keys)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", keys, err, want)
		}
	}
}

func FuzzCron(f *testing.F) {
	f.Add("*/20 8-17/3 1,2 jan mon-sun")
	f.Fuzz(func(t *testing.T, text string) {
		if c, err := parseCron(text); err == nil && min(c.minutes, c.hours, c.days, c.months, c.weekdays) == 0 {
			t.Fatalf("%q never runs", text)
		}
	})
}
