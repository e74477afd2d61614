package config

import (
	"fmt"
	"hash/fnv"
	"path"
	"regexp"
	"strings"
	"time"
	_ "time/tzdata" // a host with no zone files must accept what the others do

	"github.com/scout-archive/scout/internal/sys/units"
)

const (
	defaultCatchUp = time.Hour
	maxCatchUp     = 7 * units.Day
)

// Prestage is a [[prestage]] section: files to stage at known times.
type Prestage struct {
	Number int // its place in the file, from 1

	When Cron
	Zone *time.Location
	// CatchUp is how late a run may start, if no agent ran at its time.
	CatchUp time.Duration

	// The files are those in Paths and below them, those that Match, and those
	// that the file List names. All are from the root of the volume.
	Paths       []string
	Match, List string
}

// Hash identifies a schedule by its times and its files, so that it stays the same if
// the section moves within the configuration.
func (p *Prestage) Hash() uint64 {
	h, c := fnv.New64a(), p.When
	fmt.Fprintf(h, "%d %d %d %d %d %t %q %q %q %q", c.minutes, c.hours, c.days, c.months, c.weekdays, c.eitherDay, p.Zone, p.Paths, p.Match, p.List)
	return h.Sum64()
}

// LastRun returns the latest run that may start now, or 0. A run is numbered by its
// minute on the zone's wall clock, counted from 1970. So a run in the hour that summer
// time skips is due just after the change, and one in the hour that is repeated has
// the same number both times and need not run twice.
func (p *Prestage) LastRun(now time.Time) uint64 {
	wallMinute := func(t time.Time) int64 {
		_, offset := t.In(p.Zone).Zone()
		return (t.Unix() + int64(offset)) / 60
	}
	for m, tooOld := wallMinute(now), max(wallMinute(now.Add(-p.CatchUp)), 0); m > tooOld; m-- {
		if p.When.includes(time.Unix(m*60, 0).UTC()) {
			return uint64(m)
		}
	}
	return 0
}

func readPrestage(top table) (all []Prestage) {
	for i, t := range top.repeated("prestage") {
		t.allow("at", "cron", "timezone", "catch_up", "paths", "match", "list")
		p := Prestage{
			Number: i + 1, When: readWhen(t), Zone: parsed(t, "timezone", time.UTC, parseZone),
			CatchUp: t.duration("catch_up", defaultCatchUp),
		}
		if p.CatchUp < time.Minute || p.CatchUp > maxCatchUp {
			t.refuse("catch_up", `must be from "1m" to "7d"`)
		}
		p.readFiles(t)
		all = append(all, p)
	}
	return all
}

func readWhen(t table) Cron {
	switch {
	case t.has("at") && t.has("cron"):
		t.refuse("cron", "and at both give the time; remove one")
	case t.has("at"):
		return parsed(t, "at", Cron{}, parseTimeOfDay)
	case !t.has("cron"):
		t.refuseAt(t.line, `%s has no time; add at = "02:30", or cron = "30 2 * * mon-fri"`, t.title)
	}
	return parsed(t, "cron", Cron{}, parseCron)
}

// zoneName leaves out the names that mean something else on each host, or that only some hosts have.
var zoneName = regexp.MustCompile(`^(UTC|(Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific)(/[\w+-]+)+)$`)

func parseZone(name string) (*time.Location, error) {
	if zoneName.MatchString(name) {
		if zone, err := time.LoadLocation(name); err == nil {
			return zone, nil
		}
	}
	return nil, fmt.Errorf(`%q is not a time zone; write "UTC", or a name such as "Europe/Berlin"`, name)
}

func (p *Prestage) readFiles(t table) {
	for _, v := range t.list("paths") {
		p.Paths = append(p.Paths, readVolumePath(t, "paths", v.text))
	}
	if t.has("match") {
		p.Match = readGlob(t)
	}
	if t.has("list") {
		p.List = readVolumePath(t, "list", t.str("list", ""))
	}
	if len(p.Paths) == 0 && p.Match == "" && p.List == "" {
		t.refuseAt(t.line, "%s names no files; add paths, match or list", t.title)
	}
}

func readVolumePath(t table, key, text string) string {
	clean := path.Clean(strings.TrimLeft(text, "/"))
	if text == "" || within(clean, "..") {
		t.refuse(key, `has %q; write a path from the root of the volume, such as "projects/alpha"`, text)
	}
	return clean
}
