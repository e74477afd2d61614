package headroom

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// A cgroupMount shows the cgroups from top down, at dir.
type cgroupMount struct {
	dir, top string
	v2       bool
}

func cgroupMounts(table string) (mounts []cgroupMount) {
	all, _ := mountinfo.GetMountsFromReader(strings.NewReader(table), mountinfo.FSTypeFilter("cgroup", "cgroup2"))
	for _, m := range all {
		if v2 := m.FSType == "cgroup2"; v2 || listsMemory(m.VFSOptions) {
			mounts = append(mounts, cgroupMount{m.Mountpoint, m.Root, v2})
		}
	}
	return mounts
}

func listsMemory(list string) bool { return slices.Contains(strings.Split(list, ","), "memory") }

// cgroups returns the process's cgroup and those above it. It looks afresh each
// time, as a process can be moved.
func (g *Gauge) cgroups() (pools []pool) {
	for line := range strings.Lines(g.read("/proc/self/cgroup")) {
		entry := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3)
		if len(entry) < 3 {
			continue
		}
		for _, m := range g.mounts {
			if m.v2 && entry[1] == "" || !m.v2 && listsMemory(entry[1]) {
				pools = append(pools, g.ancestors(m, entry[2])...)
			}
		}
	}
	return pools
}

func (g *Gauge) ancestors(m cgroupMount, cgroup string) (pools []pool) {
	own, under := strings.CutPrefix(strings.TrimSuffix(cgroup, "/")+"/", strings.TrimSuffix(m.top, "/")+"/")
	own = filepath.Clean(own)
	if !under || !filepath.IsLocal(own) {
		return nil // the mount shows another part of the tree
	}
	for at := own; ; at = filepath.Dir(at) {
		dir := filepath.Join(m.dir, at)
		if m.v2 {
			pools = append(pools, g.readV2(dir, at == own))
		} else {
			pools = append(pools, g.readV1(dir))
		}
		if at == "." {
			return pools
		}
	}
}

func (g *Gauge) readV2(dir string, own bool) pool {
	usage, ok := number(g.read(dir, "memory.current"))
	if !ok {
		return pool{total: unlimited}
	}
	limit := min(orUnlimited(number(g.read(dir, "memory.max"))), orUnlimited(number(g.read(dir, "memory.high"))))
	pressure := filepath.Join(dir, "memory.pressure")
	if limit == unlimited {
		if !own {
			pressure = "" // those may be the stalls of a neighbour with a limit of its own
		}
		// Stalls are the only sign of a limit that a container cannot see.
		return pool{total: unlimited, pressure: pressure}
	}
	stat := g.read(dir, "memory.stat")
	cached := sum(stat, "inactive_file", "active_file", "slab_reclaimable") - sum(stat, "file_dirty", "file_writeback")
	return pool{total: limit, free: limit - usage, available: limit - usage + max(cached, 0), pressure: pressure}
}

func (g *Gauge) readV1(dir string) pool {
	stat := g.read(dir, "memory.stat")
	// The second covers cgroups above those that a container can see.
	limit := min(orUnlimited(number(g.read(dir, "memory.limit_in_bytes"))), orUnlimited(field(stat, "hierarchical_memory_limit")))
	usage, ok := number(g.read(dir, "memory.usage_in_bytes"))
	if !ok {
		return pool{total: unlimited}
	}
	cached := sum(stat, "total_inactive_file", "total_active_file") - sum(stat, "total_dirty", "total_writeback")
	return pool{total: limit, free: limit - usage, available: limit - usage + max(cached, 0)}
}

func orUnlimited(n int64, ok bool) int64 {
	if !ok {
		return unlimited
	}
	return n
}

func sum(stat string, names ...string) (total int64) {
	for _, name := range names {
		n, _ := field(stat, name)
		total += n
	}
	return total
}
