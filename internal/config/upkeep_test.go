package config

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestMinParity(t *testing.T) {
	parse := func(parity int, more string) (*Config, error) {
		return Parse(fmt.Appendf(nil, "[repo.a]\ntype='erasure'\npath='/r/{block}'\ndata=4\nparity=%d\n%s", parity, more))
	}
	for parity, want := range []int{0, 1, 1, 2, 3} {
		if c, err := parse(parity, ""); err != nil || c.Repos[0].Erasure.MinParity != want {
			t.Errorf("parity %d: got %+v, %v; want a min_parity of %d", parity, c, err, want)
		}
	}
	for text, want := range map[string]string{"min_parity=0": "at least 1", "min_parity=3": "at most 2"} {
		if _, err := parse(2, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %q", text, err, want)
		}
	}
}

func TestPeriodsOfUpkeep(t *testing.T) {
	u := mustParse(t, "[upkeep]\ngc_every = ' Never'\nscrub_every = '2w'\nrate = 0").Upkeep
	if u.GCEvery != Never || u.ScrubEvery != 14*24*time.Hour || u.Rate != 0 {
		t.Errorf("got %+v", u)
	}
	for _, period := range []string{"0s", "-1d", "daily", ""} {
		if _, err := Parse([]byte("[upkeep]\ngc_every = '" + period + "'")); err == nil || !strings.Contains(err.Error(), `"never"`) {
			t.Errorf("a period of %q gives %v", period, err)
		}
	}
}

func FuzzParsePeriod(f *testing.F) {
	for _, seed := range []string{"never", "1d12h", "0", "2 weeks"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if period, err := parsePeriod(text); err == nil && period <= 0 && period != Never {
			t.Fatalf("%q is a period of %v", text, period)
		}
	})
}

func TestValuesAsPeopleTypeThem(t *testing.T) {
	const form = "[upkeep]\nrate = %q\ndelete_rate = %q\nscrub_every = %q\n[quota.user.%s]\nmax_files = %q\nmax_bytes = %q\n"
	got, err := Parse(fmt.Appendf(nil, form, "100MB/s", "1,000/s", "1y", "010", "1,000,000", "1,000 GB"))
	want, wantErr := Parse(fmt.Appendf(nil, form, "100M", "1000", "366d", "10", "1000000", "1000G"))
	if err != nil || wantErr != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v; want %+v, %v", got, err, want, wantErr)
	}
	for text, cause := range map[string]string{
		"[upkeep]\ndelete_rate = '1,5'":       "whole number",
		"[upkeep]\ndelete_rate = 010":         `did you mean delete_rate = "010"?`,
		"[upkeep]\ndelete_rate = 1,000":       `did you mean delete_rate = "1,000"?`,
		"[upkeep]\nrate = '100Mb/s'":          "may count bits",
		"[quota.user.10]\n[quota.user.010]\n": "user 10 a second time",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: %v; want %q", text, err, cause)
		}
	}
}
