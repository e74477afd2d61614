package config

import (
	"math"
	"path"
	"slices"
	"strconv"
	"strings"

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
	t.allow("path", "max_bytes", "max_files", "interactive", "batch")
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

// Quotas is the [quota] section.
type Quotas struct{ Users, Groups Owners }

// Owners is the sections [quota.user.ID], or [quota.group.ID].
type Owners struct {
	Listed []Owner
	// Default is for each that is not listed, other than id 0.
	Default Limit
}

// An Owner is a user or a group with limits of its own.
type Owner struct {
	ID uint32
	Limit
}

// A Limit has 0 where there is none.
type Limit struct{ MaxBytes, MaxFiles int64 }

func readQuotas(t table) Quotas {
	t.allow("user", "group")
	return Quotas{Users: readOwners(t, "user", "id -u NAME"), Groups: readOwners(t, "group", "getent group NAME")}
}

// readOwners takes only numbers: hosts may disagree on what a name means.
func readOwners(quota table, kind, lookUp string) (owners Owners) {
	all := quota.child(quota.fields[kind], "[quota."+kind+".ID]")
	for _, v := range all.elems {
		if v.kind != unstable.Table {
			all.refuseAt(v.line, "%q is for no %s; put it under [quota.%[2]s.ID] or [quota.%[2]s.default]", v.key, kind)
			continue
		}
		t := all.child(v, "[quota."+kind+"."+v.key+"]")
		t.allow("max_bytes", "max_files")
		switch id, err := strconv.ParseUint(v.key, 10, 32); {
		case v.key == "default":
			owners.Default = readLimit(t)
		case err != nil || strconv.FormatUint(id, 10) != v.key:
			t.refuseAt(v.line, "%s must name a %s by number, or be \"default\"; %s prints the number", t.title, kind, lookUp)
		default:
			owners.Listed = append(owners.Listed, Owner{uint32(id), readLimit(t)})
		}
	}
	return owners
}

func readLimit(t table) Limit {
	l := Limit{MaxBytes: t.size("max_bytes", 0), MaxFiles: t.integer("max_files", 0, 1, math.MaxInt64)}
	if t.has("max_bytes") && l.MaxBytes == 0 {
		t.refuse("max_bytes", "must be above 0; remove the key for no limit")
	}
	return l
}
