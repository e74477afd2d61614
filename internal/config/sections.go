package config

import (
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/scout-archive/scout/internal/config/coolness"
	"github.com/scout-archive/scout/internal/sys/units"
)

// Index is the [index] section.
type Index struct {
	KeepDeletions time.Duration // how long the change index remembers a deletion
}

func readIndex(t table) Index {
	t.allow("keep_deletions")
	index := Index{KeepDeletions: t.duration("keep_deletions", 30*units.Day)}
	if index.KeepDeletions == 0 {
		t.refuse("keep_deletions", `must be longer than 0s, or every cursor would expire at once; try "30d"`)
	}
	return index
}

// Fence is the [fence] section.
type Fence struct {
	Command []string // a program and its arguments; nil if there is none
	Timeout time.Duration
}

func readFence(t table) Fence {
	t.allow("command", "timeout")
	if t.has("command") && t.fields["command"].kind == unstable.String {
		t.refuse("command", `is not run by a shell; write a list, such as ["/usr/sbin/fence-node", "--off"]`)
	}
	fence := Fence{Timeout: t.duration("timeout", 30*time.Second)}
	for _, arg := range t.list("command") {
		fence.Command = append(fence.Command, arg.text)
	}
	if t.has("command") && (len(fence.Command) == 0 || fence.Command[0] == "") {
		t.refuse("command", "names no program; give one, or remove the key")
	}
	if fence.Timeout == 0 {
		t.refuse("timeout", `must be longer than 0s; try "30s"`)
	}
	return fence
}

// Space is the [space] section, in percent of the data region in use.
type Space struct {
	ReleaseTo, ReleaseAt, ForceAt float64
	Coolness                      coolness.Measure
}

func readSpace(t table) Space {
	t.allow("release_at", "release_to", "force_at", "coolness")
	s := Space{
		ReleaseTo: t.percent("release_to", 75),
		ReleaseAt: t.percent("release_at", 85),
		ForceAt:   t.percent("force_at", 95),
		Coolness:  parsed(t, "coolness", coolness.Default, parseMeasure),
	}
	if s.ReleaseTo >= s.ReleaseAt {
		t.refuse(t.firstOf("release_to", "release_at"),
			"is impossible: release_to (%g%%) must be below release_at (%g%%)", s.ReleaseTo, s.ReleaseAt)
	}
	if s.ReleaseAt > s.ForceAt {
		t.refuse(t.firstOf("force_at", "release_at"),
			"is impossible: release_at (%g%%) must not be above force_at (%g%%)", s.ReleaseAt, s.ForceAt)
	}
	return s
}

func parseMeasure(name string) (coolness.Measure, error) {
	return coolness.Parse(strings.ToLower(name))
}

// Trash is the [trash] section.
type Trash struct {
	Keep time.Duration
}

func readTrash(t table) Trash {
	t.allow("keep")
	return Trash{Keep: t.duration("keep", 7*units.Day)}
}

// Recovery is the [recovery] section.
type Recovery struct {
	Every time.Duration // how often the metadata backup in the repos is brought up to date
}

func readRecovery(t table) Recovery {
	t.allow("every")
	return Recovery{Every: t.duration("every", time.Minute)}
}
