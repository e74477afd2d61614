package units

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
)

func nowIn(t testing.TB, zone string) time.Time {
	location, err := time.LoadLocation(zone)
	if err != nil {
		t.Fatal(err)
	}
	return time.Date(2026, 6, 1, 12, 0, 0, 0, time.UTC).In(location)
}

func TestTimes(t *testing.T) {
	now := nowIn(t, "Europe/Berlin")
	for text, want := range map[string]string{
		"2026-03-04T15:04:05Z":                 "2026-03-04T15:04:05Z",
		"2026-03-04t15:04:05.5z":               "2026-03-04T15:04:05.5Z",
		"2026-03-04T15:04:05.1234567899-05:30": "2026-03-04T20:34:05.123456789Z",
		"2026-03-04T15:04:05,000000001+00:00":  "2026-03-04T15:04:05.000000001Z",
		"2026-03-04T15+02:00":                  "2026-03-04T13:00:00Z",
		"2026-03-04 15:04:05.250000000 +0100":  "2026-03-04T14:04:05.25Z",
		"2026-03-04":                           "2026-03-03T23:00:00Z",
		" 2026/7/4\n":                          "2026-07-03T22:00:00Z",
		"2026-03-04 15:04":                     "2026-03-04T14:04:00Z",
		"2026-03-04T15:04:05":                  "2026-03-04T14:04:05Z",
		"2026-03-04 3pm":                       "2026-03-04T14:00:00Z",
		"Wed 2026-03-04 15:04:05 CET":          "2026-03-04T14:04:05Z",
		"Wed Mar  4 15:04:05 UTC 2026":         "2026-03-04T15:04:05Z",
		"Wed Mar  4 15:04:05 -03 2026":         "2026-03-04T18:04:05Z",
		"Wed Mar  4 12:04:05\u202fAM CET 2026": "2026-03-03T23:04:05Z",
		"Wed 04 Mar 2026 12:04:05 PM UTC":      "2026-03-04T12:04:05Z",
		"Wed  4 Mar 15:04:05 GMT 2026":         "2026-03-04T15:04:05Z",
		"Wed, 04 Mar 2026 15:04:05 +0000":      "2026-03-04T15:04:05Z",
		"March 4, 2026":                        "2026-03-03T23:00:00Z",
		"4 march 2026":                         "2026-03-03T23:00:00Z",
		"Sun Oct 25 02:30:00 CEST 2026":        "2026-10-25T00:30:00Z",
		"Sun Oct 25 02:30:00 CET 2026":         "2026-10-25T01:30:00Z",
		"9999-12-31T23:59:59Z":                 "9999-12-31T23:59:59Z",
		"now":                                  "2026-06-01T12:00:00Z",
		"2h":                                   "2026-06-01T10:00:00Z",
		"1d12h ago":                            "2026-05-31T00:00:00Z",
		"2 Weeks Ago":                          "2026-05-18T12:00:00Z",
		"@1772636645":                          "2026-03-04T15:04:05Z",
		"@1772636645.000000001":                "2026-03-04T15:04:05.000000001Z",
		"@-1.5":                                "1969-12-31T23:59:58.5Z",
	} {
		got, err := ParseTime(text, now)
		if err != nil || got.UTC().Format(time.RFC3339Nano) != want {
			t.Errorf("ParseTime(%q) = %v, %v; want %s", text, got.UTC(), err, want)
		}
	}
}

func TestARefusedTimeNamesItsCause(t *testing.T) {
	now := nowIn(t, "Europe/Berlin")
	for text, want := range map[string]string{
		"":                             "is not a time",
		"yesterday":                    "is not a time",
		"-2h":                          "is not a time",
		"2 fortnights":                 "is not a time",
		"4 Mar 15 2026":                "is not a time",
		"03/04/2026":                   "the day or the month first",
		"3.4.26 10:00":                 "the day or the month first",
		"15:04":                        "has no date",
		"20260304":                     "only a number",
		"6M":                           "minutes or months",
		"@1772636645000":               "not milliseconds",
		"2026-02-29":                   "February 2026 has no day 29",
		"2026-03-00":                   "has no day 00",
		"2026-13-01":                   "no month",
		"2026-03-04 24:00":             "no time of day",
		"2026-03-04 13:00 PM":          "no time of day",
		"2026-03-04T10:00+25:00":       "no offset",
		"Thu Mar  4 15:04:05 UTC 2026": "is a Wednesday",
		"Wed Mar  4 15:04:05 CST 2026": "the zone CST",
		"2026-03-29 02:30":             "skipped here when the clocks go forward; add an offset, like 2026-03-29T02:30:00+01:00",
		"2026-10-25 02:30":             "2026-10-25T02:30:00+02:00 for the first, or 2026-10-25T02:30:00+01:00 for the second",
	} {
		got, err := ParseTime(text, now)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseTime(%q) = %v, %v; want an error with %q", text, got, err, want)
		}
	}
}

func TestADateIsItsFirstMoment(t *testing.T) {
	for _, c := range []struct{ zone, date, want string }{
		{"America/Sao_Paulo", "2018-11-04", "2018-11-04T01:00:00-02:00"}, // no midnight
		{"America/Havana", "2025-11-02", "2025-11-02T00:00:00-04:00"},    // two
		{"Asia/Beirut", "2025-03-30", "2025-03-30T01:00:00+03:00"},
	} {
		got, err := ParseTime(c.date, nowIn(t, c.zone))
		if err != nil || got.Format(time.RFC3339) != c.want {
			t.Errorf("%s in %s = %v, %v; want %s", c.date, c.zone, got, err, c.want)
		}
	}
	got, err := ParseTime("2011-12-30", nowIn(t, "Pacific/Apia"))
	if err == nil {
		t.Errorf("a day that Samoa skipped = %v", got)
	}
}

func TestAPrintedTimeReadsBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, zone := range []string{"UTC", "America/New_York", "Australia/Lord_Howe", "Asia/Kathmandu", "Europe/Dublin"} {
		now := nowIn(t, zone)
		for range 40 {
			// Within two hours of a change of the clocks, where the zone has any.
			want := now.Add(-time.Duration(random.IntN(3000)) * Day)
			if change, _ := want.ZoneBounds(); !change.IsZero() {
				want = change.Add(time.Duration(random.IntN(4*3600)-2*3600) * time.Second)
			}
			for _, layout := range []string{time.RFC3339, time.UnixDate, time.RFC1123Z, time.DateTime} {
				got, err := ParseTime(want.Format(layout), now)
				repeated := layout == time.DateTime && err != nil && strings.Contains(err.Error(), want.Format(time.RFC3339))
				if !repeated && (err != nil || !got.Equal(want)) {
					t.Errorf("%q in %s = %v, %v", want.Format(layout), zone, got, err)
				}
			}
		}
	}
}

func TestYearsAreNeverShorterThanTheCalendars(t *testing.T) {
	for start := time.Date(2023, 1, 1, 0, 0, 0, 0, time.UTC); start.Year() < 2028; start = start.Add(Day) {
		for _, years := range []int{1, 7, 100} {
			if start.Add(time.Duration(years) * Year).Before(start.AddDate(years, 0, 0)) {
				t.Fatalf("%dy from %v ends early", years, start)
			}
		}
	}
}

func FuzzParseTime(f *testing.F) {
	for _, seed := range []string{"2026-03-04T15:04:05.5+01:00", "Wed Mar  4 03:04:05 PM CET 2026", "2h ago", "@1.5", "2026-10-25"} {
		f.Add(seed)
	}
	now := nowIn(f, "Europe/Berlin")
	f.Fuzz(func(t *testing.T, text string) {
		got, err := ParseTime(text, now)
		if err != nil || got.UTC().Year() < 0 || got.UTC().Year() > 9999 {
			return
		}
		again, err := ParseTime(got.UTC().Format(time.RFC3339Nano), now)
		if err != nil || !again.Equal(got) {
			t.Fatalf("%q is %v, which reads back as %v, %v", text, got, again, err)
		}
	})
}
