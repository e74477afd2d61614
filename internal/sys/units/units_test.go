package units

import (
	"testing"
	"time"
)

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "010": 10, "512B": 512, "1.5k": 1536, "10g": 10 << 30, " 10 GB ": 10 << 30,
		"10GiB": 10 << 30, "10\u00a0Gi": 10 << 30, "7E": 7 << 60, "9007199254740993": 1<<53 + 1,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "G", "-1", "1,000", "1.000", "1e3", "8E", "10X", "1G1"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("ParseSize(%q) = %d; want an error", text, got)
		}
	}
	for n, want := range map[int64]string{0: "0B", 1023: "1023B", 1536: "1.5K", 1<<20 - 1: "1M", 10 << 30: "10G", -2048: "-2K"} {
		if got := FormatSize(n); got != want {
			t.Errorf("FormatSize(%d) = %q; want %q", n, got, want)
		}
	}
}

func TestDurations(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "0s": 0, "250ms": 250 * time.Millisecond, "30m": 30 * time.Minute, "7D": 7 * Day,
		"1d 12h": 36 * time.Hour, "1.5d": 36 * time.Hour, "2 weeks": 14 * Day, "1y": 366 * Day, "7 years": 2562 * Day,
	} {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("ParseDuration(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "10", "-1s", "6M", "300y", "1h30", "999999d"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("ParseDuration(%q) = %v; want an error", text, got)
		}
	}
}

func FuzzUnits(f *testing.F) {
	f.Add("1.5 GiB")
	f.Add("1d12h")
	f.Fuzz(func(t *testing.T, text string) {
		size, _ := ParseSize(text)
		duration, _ := ParseDuration(text)
		if size < 0 || duration < 0 {
			t.Fatalf("%q overflowed: %d, %v", text, size, duration)
		}
	})
}
