package config

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/scout-archive/scout/internal/sys/units"
)

// Never is the period of a job that is turned off.
const Never time.Duration = -1

// Upkeep is the [upkeep] section: the jobs that the agent runs on each repo by itself.
type Upkeep struct {
	// GCEvery, RepackEvery and ScrubEvery are periods, and RebuildEvery is how
	// often recorded damage is looked for. Each may be Never.
	GCEvery, RepackEvery, ScrubEvery, RebuildEvery time.Duration

	RepackBelow float64 // percent of a pack that must be live for it to stay
	Rate        int64   // bytes that a job may read in a second; 0 for no limit
	DeleteRate  int64   // objects that a job may delete in a second; 0 for no limit
}

func readUpkeep(t table) Upkeep {
	t.allow("gc_every", "repack_every", "scrub_every", "rebuild_every", "repack_below", "rate", "delete_rate")
	return Upkeep{
		GCEvery:      parsed(t, "gc_every", units.Day, parsePeriod),
		RepackEvery:  parsed(t, "repack_every", 7*units.Day, parsePeriod),
		ScrubEvery:   parsed(t, "scrub_every", 30*units.Day, parsePeriod),
		RebuildEvery: parsed(t, "rebuild_every", 30*time.Second, parsePeriod),
		RepackBelow:  t.percent("repack_below", 50),
		Rate:         parsed(t, "rate", 256<<20, units.ParseRate),
		DeleteRate:   t.frequency("delete_rate", 200, 1_000_000),
	}
}

// parsePeriod reads a duration that is longer than nothing, or "never".
func parsePeriod(s string) (time.Duration, error) {
	if strings.EqualFold(strings.TrimSpace(s), "never") {
		return Never, nil
	}
	period, err := units.ParseDuration(s)
	switch {
	case err != nil:
		return 0, fmt.Errorf(`%w, or "never"`, err)
	case period == 0:
		return 0, errors.New(`the job would never rest; give a period, such as "1d", or "never" to turn it off`)
	}
	return period, nil
}
