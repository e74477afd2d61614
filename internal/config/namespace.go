package config

import (
	"path"
	"slices"
	"strings"
	"time"

	"github.com/scout-archive/scout/internal/sys/units"
)

// Namespace is a [namespace.NAME] section: a folder with its own limits.
type Namespace struct {
	Name     string
	Path     string // relative to the root of the volume
	MaxBytes int64  // 0 for no limit
	MaxFiles int64  // 0 for no limit

	// Permissions out of rm, wm, rd, wd, ud and td: all six unless listed.
	Interactive, Batch []string

	// Retain, unless 0, is how long each file is retained once it has been closed and left alone for RetainAfter.
	Retain, RetainAfter time.Duration
}

// MaxRetention is the longest that a file can be retained from now. Nothing can shorten
// a retention, so one that is longer than any archive asks for is taken for a typing mistake.
const MaxRetention = 100 * units.Year

// Retains reports whether any namespace retains its files.
func (c *Config) Retains() bool {
	return slices.ContainsFunc(c.Namespaces, func(ns Namespace) bool { return ns.Retain != 0 })
}

// maxName is the longest name of a folder.
const maxName = 255

var permissions = []string{"rm", "wm", "rd", "wd", "ud", "td"}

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
	t.allow("path", "max_bytes", "max_files", "interactive", "batch", "retain", "retain_after")
	t.require("path")
	limit := readLimit(t)
	ns := Namespace{
		Name:        t.key,
		Path:        path.Clean(strings.TrimLeft(t.str("path", ""), "/")),
		MaxBytes:    limit.MaxBytes,
		MaxFiles:    limit.MaxFiles,
		Interactive: readPermissions(t, "interactive"),
		Batch:       readPermissions(t, "batch"),
	}
	if ns.Path == "." || within(ns.Path, "..") {
		t.refuse("path", `must be a folder inside the volume, such as "projects/alpha"`)
	}
	for name := range strings.SplitSeq(ns.Path, "/") {
		if len(name) > maxName || strings.Contains(name, "\x00") {
			t.refuse("path", "has a name that no folder can have: keep each within %d bytes, with no NUL", maxName)
		}
	}
	ns.Retain, ns.RetainAfter = readRetention(t)
	return ns
}

func readRetention(t table) (retain, after time.Duration) {
	if !t.has("retain") {
		if t.has("retain_after") {
			t.refuse("retain_after", `does nothing without retain; add one, such as retain = "7y"`)
		}
		return 0, 0
	}
	retain = t.duration("retain", 0)
	switch {
	case retain == 0:
		t.refuse("retain", "must be longer than 0s; remove the key to retain nothing")
	case retain > MaxRetention:
		t.refuse("retain", "is more than 100y, and could never be shortened; to keep files with no end, use scoutctl hold")
	}
	return retain, t.duration("retain_after", time.Hour)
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
