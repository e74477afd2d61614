package config

import (
	"math"
	"slices"
	"strconv"

	"github.com/pelletier/go-toml/v2/unstable"
)

// Quotas is the [quota] section.
type Quotas struct{ Users, Groups Owners }

// Owners holds the limits of users, from [quota.user.ID], or of groups, from [quota.group.ID].
type Owners struct {
	Listed []Owner
	// Default applies to each one that is not listed, other than id 0.
	Default Limit
}

// An Owner is a user or a group with limits of its own.
type Owner struct {
	ID uint32
	Limit
}

// A Limit caps bytes and files. A field that is 0 sets no limit.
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
		case err != nil:
			t.refuseAt(v.line, "%s must name a %s by number, or be \"default\"; %s prints the number", t.title, kind, lookUp)
		case slices.ContainsFunc(owners.Listed, func(o Owner) bool { return o.ID == uint32(id) }):
			t.refuseAt(v.line, "%s names %s %d a second time; remove one", t.title, kind, id)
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
