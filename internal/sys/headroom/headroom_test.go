package headroom

import (
	"fmt"
	"maps"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"
)

type files map[string]string

func (f files) with(more files) files {
	all := maps.Clone(f)
	maps.Copy(all, more)
	return all
}

func (f files) write(t testing.TB, root string) string {
	t.Helper()
	for name, text := range f {
		path := filepath.Join(root, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	return root
}

const hostSpare = 7000 << 10

var (
	host = files{"proc/meminfo": "MemTotal:       10000 kB\nMemFree:         6000 kB\nMemAvailable:    8000 kB\n"}
	v2   = host.with(files{
		"proc/self/mountinfo":   "30 20 0:26 / /cg rw - cgroup2 cgroup2 rw\n",
		"proc/self/cgroup":      "0::/a/b\n",
		"cg/a/memory.current":   "900\n",
		"cg/a/memory.max":       "max\n",
		"cg/a/b/memory.current": "500\n",
		"cg/a/b/memory.max":     "max\n",
	})
	v1 = host.with(files{
		"proc/self/mountinfo":              "30 20 0:26 / /cg/cpu rw - cgroup cgroup rw,cpu\n31 20 0:27 / /cg/mem rw - cgroup cgroup rw,memory\n",
		"proc/self/cgroup":                 "5:cpu:/other\n4:memory:/a/b\n0::/\n",
		"cg/mem/a/memory.usage_in_bytes":   "900\n",
		"cg/mem/a/b/memory.usage_in_bytes": "500\n",
		"cg/mem/a/b/memory.limit_in_bytes": "9223372036854771712\n",
	})
)

func TestTheTightestPoolCounts(t *testing.T) {
	for name, c := range map[string]struct {
		files files
		want  int64
	}{
		"nothing to read": {files{}, math.MaxInt64},
		"host":            {host, hostSpare},
		"host short":      {v2.with(files{"proc/meminfo": "MemTotal: 10000 kB\nMemAvailable: 400 kB\n"}), -600 << 10},
		"v2 unlimited":    {v2, hostSpare},
		"v2 max":          {v2.with(files{"cg/a/b/memory.max": "1000\n"}), 400},
		"v2 high":         {v2.with(files{"cg/a/b/memory.max": "1000\n", "cg/a/b/memory.high": "400\n"}), -140},
		"v2 parent":       {v2.with(files{"cg/a/b/memory.max": "1000\n", "cg/a/memory.max": "950\n"}), -45},
		"v2 page cache":   {v2.with(files{"cg/a/memory.max": "1000\n", "cg/a/memory.stat": "file_dirty 50\ninactive_file 200\nactive_file 100\n"}), 250},
		"v2 container":    {v2.with(files{"proc/self/cgroup": "0::/\n", "cg/memory.current": "100\n", "cg/memory.max": "1000\n"}), 800},
		"v2 out of sight": {v2.with(files{"proc/self/cgroup": "0::/../x\n", "cg/memory.current": "100\n", "cg/memory.max": "1000\n"}), hostSpare},
		"v1 unlimited":    {v1, hostSpare},
		"v1 parent":       {v1.with(files{"cg/mem/a/memory.limit_in_bytes": "950\n", "cg/mem/a/memory.stat": "inactive_file 1\ntotal_inactive_file 20\n"}), -25},
		"v1 container": {v1.with(files{
			"proc/self/mountinfo": "31 20 0:27 /a/b /cg/mem/a/b rw - cgroup cgroup rw,memory\n", "cg/mem/a/b/memory.stat": "hierarchical_memory_limit 1000\n",
		}), 400},
	} {
		if spare, stalled := New(c.files.write(t, t.TempDir())).Read(); spare != c.want || stalled {
			t.Errorf("%s: %d bytes to spare, stalled %v; want %d", name, spare, stalled, c.want)
		}
	}
}

func TestStallsCountWhereMemoryIsShort(t *testing.T) {
	fullHost := files{"proc/meminfo": "MemTotal: 10000 kB\nMemFree: 100 kB\nMemAvailable: 8000 kB\n"}
	for name, c := range map[string]struct {
		files    files
		pressure string
		micros   int
		want     bool
	}{
		"host":                  {fullHost, "proc/pressure/memory", 200_000, true},
		"host, briefly":         {fullHost, "proc/pressure/memory", 50_000, false},
		"host with plenty free": {host, "proc/pressure/memory", 200_000, false},
		"own cgroup":            {v2, "cg/a/b/memory.pressure", 200_000, true},
		"parent at its limit":   {v2.with(files{"cg/a/memory.max": "1000\n"}), "cg/a/memory.pressure", 200_000, true},
		"parent with no limit":  {v2, "cg/a/memory.pressure", 200_000, false},
	} {
		root, start := c.files.write(t, t.TempDir()), time.Now()
		g := New(root)
		for second, step := range []struct {
			total int
			want  bool
		}{{0, false}, {c.micros, c.want}, {c.micros, false}} {
			files{c.pressure: fmt.Sprintf("some avg10=0.00 avg60=0.00 avg300=0.00 total=%d\nfull avg10=0.00 total=0\n", 9e6+step.total)}.write(t, root)
			if _, stalled := g.readAt(start.Add(time.Duration(second) * time.Second)); stalled != step.want {
				t.Errorf("%s: stalled is %v after %d s", name, stalled, second)
			}
		}
	}
}

func TestThisHostHasABound(t *testing.T) {
	if spare, _ := New("/").Read(); spare >= unlimited {
		t.Errorf("%d bytes to spare", spare)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(v2["proc/self/mountinfo"], v2["proc/self/cgroup"], "inactive_file 18446744073709551615\n", "1000\n")
	f.Add(v1["proc/self/mountinfo"], "4:memory:a\n::\n", "some total=1", "max")
	f.Fuzz(func(t *testing.T, mounts, cgroups, stat, size string) {
		g := New(host.with(files{
			"proc/self/mountinfo": mounts, "proc/self/cgroup": cgroups, "proc/pressure/memory": stat,
			"cg/a/memory.stat": stat, "cg/a/memory.current": size, "cg/a/memory.max": size,
		}).write(t, t.TempDir()))
		if spare, _ := g.Read(); spare > hostSpare {
			t.Errorf("%d bytes to spare, more than the host has", spare)
		}
	})
}
