package units

import (
	"testing"
	"time"
)

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "010": 10, "1,000": 1000, "1,024.5K": 1024<<10 + 512, "512B": 512, "1.5k": 1536, "10g": 10 << 30, " 10 GB ": 10 << 30,
		"10GiB": 10 << 30, "10\u00a0Gi": 10 << 30, "7E": 7 << 60, "9007199254740993": 1<<53 + 1,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "G", "-1", "1,5G", "0,500G", "1,0000", "1000,000", "1,000,", "1.000,5K", "1.000", "1e3", "8E", "10X", "1G1"} {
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
		"0": 0, "0s": 0, "1,000d": 1000 * Day, "250ms": 250 * time.Millisecond, "30m": 30 * time.Minute, "7D": 7 * Day,
		"1d 12h": 36 * time.Hour, "1.5d": 36 * time.Hour, "2 weeks": 14 * Day, "1y": 366 * Day, "7 years": 2562 * Day,
	} {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("ParseDuration(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "10", "-1s", "6M", "300y", "1,5h", "1h30", "999999d"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("ParseDuration(%q) = %v; want an error", text, got)
		}
	}
}

func TestIntegers(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "010": 10, "08": 8, "1,000": 1000, " 12,345,678 ": 12345678, "1_000": 1000, "+5": 5, "-010": -10, "0x10": 16, "0o10": 8,
	} {
		if got, err := ParseInteger(text); got != want || err != nil {
			t.Errorf("ParseInteger(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "-", "1,5", "0,500", "1,00,000", "1.000", "1 000", "1k", "0_10", "--1", "9223372036854775808"} {
		if got, err := ParseInteger(text); err == nil {
			t.Errorf("ParseInteger(%q) = %d; want an error", text, got)
		}
	}
}

func TestRates(t *testing.T) {
	for _, text := range []string{"100M", "100Mb", "100MB/s", "100 MiB / sec", "100mb/s", "100MBps", "6,000M/min"} {
		if got, err := ParseRate(text); got != 100<<20 || err != nil {
			t.Errorf("ParseRate(%q) = %d, %v", text, got, err)
		}
	}
	for _, text := range []string{"100Mb/s", "100Mbps", "100mbps", "1Gbit/s", "100M/", "100M/ms", "100M/M", "/s", "1/h", "1,5M/s"} {
		if got, err := ParseRate(text); err == nil {
			t.Errorf("ParseRate(%q) = %d; want an error", text, got)
		}
	}
}

func FuzzUnits(f *testing.F) {
	f.Add("1.5 GiB")
	f.Add("1d12h")
	f.Fuzz(func(t *testing.T, text string) {
		size, _ := ParseSize(text)
		duration, _ := ParseDuration(text)
		rate, _ := ParseRate(text)
		if size < 0 || duration < 0 || rate < 0 {
			t.Fatalf("%q overflowed: %d, %v, %d", text, size, duration, rate)
		}
		count, err := ParseCount(text)
		if err == nil && size > 0 && count != uint64(size) {
			t.Fatalf("%q is %d as a count, and %d as a size", text, count, size)
		}
	})
}
