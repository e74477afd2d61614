package config

import (
	"math"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"
)

// Namespace is a [namespace.NAME] section: a folder with its own limits.
type Namespace struct {
	Name     string
	Path     string // relative to the root of the volume
	MaxBytes int64  // 0 for no limit
	MaxFiles int64  // 0 for no limit

	// Permissions out of rm, wm, rd, wd, ud and td: all six unless listed.
	Interactive, Batch []string
}

var permissions = []string{"rm", "wm", "rd", "wd", "ud", "td"}

func readIndex(t table) Index {
	t.allow("keep_deletions")
	index := Index{KeepDeletions: t.duration("keep_deletions", 30*day)}
	if index.KeepDeletions == 0 {
		t.refuse("keep_deletions", `must be longer than 0s, or every cursor would expire at once; try "30d"`)
	}
	return index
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

func readSpace(t table) Space {
	t.allow("release_at", "release_to", "force_at")
	s := Space{
		ReleaseTo: t.percent("release_to", 75),
		ReleaseAt: t.percent("release_at", 85),
		ForceAt:   t.percent("force_at", 95),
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

func readTrash(t table) Trash {
	t.allow("keep")
	return Trash{Keep: t.duration("keep", 7*day)}
}

func readNamespaces(all table) []Namespace {
	var spaces []Namespace
	for _, t := range all.named() {
		ns := readNamespace(t)
		for _, other := range spaces {
			if overlaps(ns.Path, other.Path) {
				t.refuse("path", "overlaps namespace %s (%q); give each a folder of its own", other.Name, other.Path)
			}
		}
		spaces = append(spaces, ns)
	}
	return spaces
}

func readNamespace(t table) Namespace {
	t.allow("path", "max_bytes", "max_files", "interactive", "batch")
	t.require("path")
	ns := Namespace{
		Name:        t.key,
		Path:        path.Clean(strings.TrimLeft(t.str("path", ""), "/")),
		MaxBytes:    t.size("max_bytes", 0),
		MaxFiles:    t.integer("max_files", 0, 1, math.MaxInt64),
		Interactive: readPermissions(t, "interactive"),
		Batch:       readPermissions(t, "batch"),
	}
	if ns.Path == "." || within(ns.Path, "..") {
		t.refuse("path", `must be a folder inside the volume, such as "projects/alpha"`)
	}
	if t.has("max_bytes") && ns.MaxBytes == 0 {
		t.refuse("max_bytes", "must be above 0; remove the key for no limit")
	}
	return ns
}

func readPermissions(t table, key string) []string {
	if !t.has(key) {
		return slices.Clone(permissions)
	}
	return t.choices(key, "permission", permissions)
}

// within reports whether the clean path p is dir or lies below it.
func within(p, dir string) bool { return p == dir || strings.HasPrefix(p, dir+"/") }

func overlaps(a, b string) bool { return within(a, b) || within(b, a) }
