// Package headroom tells how much memory a process can borrow: what the host, and
// each cgroup that the process is in, has beyond a tenth of its own. Memory that
// the kernel can take back from its page cache counts as available.
//
// It reads /proc and the cgroup file systems, version 1 or 2. A file that is
// missing or makes no sense sets no bound.
package headroom

import (
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

const (
	// reserveShare is the part of each pool that is left alone: one in so many.
	reserveShare = 10
	// stallShare is the part of the time that programs may wait for memory: one in so many.
	stallShare = 10
	// unlimited is above any real size, and leaves room for sums.
	unlimited = 1 << 60
)

// A Gauge is for one goroutine at a time.
type Gauge struct {
	root   string
	mounts []cgroupMount

	lastAt time.Time
	stalls map[string]int64 // at that time, by file
}

// New returns a gauge that finds /proc and /sys under root, which is "/" but in tests.
func New(root string) *Gauge {
	g := &Gauge{root: root}
	g.mounts = cgroupMounts(g.read("/proc/self/mountinfo"))
	return g
}

// A pool is the memory of the host or of a cgroup, in bytes.
type pool struct {
	total, free int64
	available   int64  // free, or held by caches
	pressure    string // the file that counts its stalls; empty for none
}

// Read returns how many more bytes the process could take, or if negative, should
// give back; and whether programs have stalled for want of memory since the last call.
func (g *Gauge) Read() (spare int64, stalled bool) { return g.readAt(time.Now()) }

func (g *Gauge) readAt(now time.Time) (spare int64, stalled bool) {
	spare = math.MaxInt64
	stalls := map[string]int64{}
	for _, p := range append(g.cgroups(), g.host()) {
		if p.total < unlimited {
			spare = min(spare, p.available-p.total/reserveShare)
		}
		total, ok := g.stallTime(p.pressure)
		if !ok {
			continue
		}
		stalls[p.pressure] = total
		// A pool with plenty free is not the cause: a cgroup inside it has met its own limit.
		if last, ok := g.stalls[p.pressure]; ok && (p.free < p.total/4 || p.total >= unlimited) {
			stalled = stalled || total-last > now.Sub(g.lastAt).Microseconds()/stallShare
		}
	}
	g.lastAt, g.stalls = now, stalls
	return spare, stalled
}

func (g *Gauge) host() pool {
	info := g.read("/proc/meminfo")
	bytes := func(name string) (int64, bool) {
		kib, ok := field(info, name)
		return min(kib, unlimited>>10) << 10, ok
	}
	total, hasTotal := bytes("MemTotal:")
	available, hasAvailable := bytes("MemAvailable:")
	if !hasTotal || !hasAvailable {
		total = unlimited
	}
	free, _ := bytes("MemFree:")
	return pool{total: total, free: free, available: available, pressure: "/proc/pressure/memory"}
}

// stallTime returns the microseconds for which some program has ever waited for memory.
func (g *Gauge) stallTime(file string) (int64, bool) {
	if file == "" {
		return 0, false
	}
	some, _, _ := strings.Cut(g.read(file), "\n")
	_, total, _ := strings.Cut(some, " total=")
	return number(total)
}

func (g *Gauge) read(path ...string) string {
	text, _ := os.ReadFile(filepath.Join(g.root, filepath.Join(path...))) // a missing file sets no bound
	return string(text)
}

// field returns the number after a name that begins a line.
func field(text, name string) (int64, bool) {
	for line := range strings.Lines(text) {
		if rest, ok := strings.CutPrefix(line, name+" "); ok {
			return number(strings.TrimSuffix(strings.TrimSpace(rest), " kB"))
		}
	}
	return 0, false
}

func number(text string) (int64, bool) {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 64)
	if err != nil {
		return 0, false
	}
	return int64(min(n, unlimited)), true
}
