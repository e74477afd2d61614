package tests

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/testkit/workload"
)

// workloadEnv holds a request, and makes the test binary a process that runs it.
// Only such a process can be inside a peer's namespaces, so Scout gets one too.
const workloadEnv = "SCOUT_TEST_WORKLOAD"

// serveWorkload prints the figures for a request, and returns the exit code.
func serveWorkload(encoded string) int {
	var request workload.Request
	var figures workload.Figures
	err := json.Unmarshal([]byte(encoded), &request)
	if err == nil {
		figures, err = workload.Run(request)
	}
	if err == nil {
		err = json.NewEncoder(os.Stdout).Encode(figures)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return 0
}

// runWorkload measures the mounts a and b. A wrapper is a command that runs its last argument.
func (c *cluster) runWorkload(request workload.Request, wrapper ...string) workload.Figures {
	c.t.Helper()
	request.A, request.B = c.path("a"), c.path("b")
	encoded, err := json.Marshal(request)
	c.must(err)
	self, err := os.Executable()
	c.must(err)
	output := c.output(command{args: append(wrapper, self), env: []string{workloadEnv + "=" + string(encoded)}})
	return decode[workload.Figures](c, output)[0]
}

// A benchSystem is a file system that can be measured through two mounts.
type benchSystem struct {
	name     string
	isPeer   bool
	programs []string // that it needs, beyond Scout's
	// measure makes a new file system for one round. Its remark tells what the figures do not.
	measure func(t testing.TB, request workload.Request) (figures workload.Figures, remark string)
}

var (
	scoutSystem       = scoutWith("Scout")
	scoutWithoutRings = scoutWith("nouring", "-o", "nouring")
	mooseFS           = peerSystem("MooseFS", "mfsmaster", "mfschunkserver", "mfsmount", "mfssetgoal", "mfssettrashtime")
	glusterFS         = peerSystem("GlusterFS", "glusterd", "gluster", "mount.glusterfs")
)

func peerSystem(name string, programs ...string) benchSystem {
	return benchSystem{name, true, programs, func(t testing.TB, request workload.Request) (workload.Figures, string) {
		c := newBareCluster(t, clusterOptions{timeout: time.Hour})
		return c.runWorkload(request, c.source("scripts/with-peer"), strings.ToLower(name), c.dir), ""
	}}
}

func scoutWith(name string, flags ...string) benchSystem {
	return benchSystem{name: name, measure: func(t testing.TB, request workload.Request) (workload.Figures, string) {
		return measureScout(t, request, flags)
	}}
}

// measureScout fails on any stale answer, since a median could hide one.
func measureScout(t testing.TB, request workload.Request, flags []string) (workload.Figures, string) {
	options := clusterOptions{onImage: true, flags: flags}
	if !request.Hurry {
		options.size, options.timeout = fmt.Sprint(8*max(request.Size.MiB, 1024), "M"), time.Hour
		options.flags = append([]string{"--log-level", "warn"}, flags...) // the default, which the harness raises
	}
	c := newCluster(t, options)
	a, b := c.mount("a"), c.mount("b")
	figures := c.runWorkload(request)
	for row, f := range figures {
		if f.Probes > 0 && f.Value > 0 {
			t.Errorf("%s: %v of Scout's %d answers were stale", row, f.Value, f.Probes)
		}
	}
	return figures, fmt.Sprintf("A peaked at %.0f MiB of memory and B at %.0f MiB. %s", c.peakMiB(a.pid()), c.peakMiB(b.pid()), fuseTransport(a, b))
}

func kernelOffersRings() bool {
	setting, _ := os.ReadFile("/sys/module/fuse/parameters/enable_uring") // older kernels have none
	return strings.TrimSpace(string(setting)) == "Y"
}

// fuseTransport says how two mounts that have been used got their requests.
func fuseTransport(a, b *node) string {
	if !kernelOffersRings() {
		return "FUSE over io_uring is off in the kernel."
	}
	served := map[bool]string{true: "was", false: "was not"}
	return fmt.Sprintf("The kernel offers FUSE over io_uring: A %s served over it, and B %s.", served[a.hasUsedRing()], served[b.hasUsedRing()])
}

var ringCompletions = regexp.MustCompile(`(?m)^CqTail:\s+[1-9]`)

// hasUsedRing reports whether the node has an io_uring on which something has completed.
// The kernel's setting only offers FUSE over one, and a daemon may decline.
func (n *node) hasUsedRing() bool {
	descriptors, err := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", n.pid()))
	n.c.must(err)
	return slices.ContainsFunc(descriptors, func(path string) bool {
		info, _ := os.ReadFile(path) // it may have been closed since
		return ringCompletions.Match(info)
	})
}

// isInstalled reports whether all the programs are on the PATH, and says so if what needs them is left out.
func isInstalled(what string, programs []string) bool {
	missing := slices.DeleteFunc(slices.Clone(programs), func(program string) bool {
		_, err := exec.LookPath(program)
		return err == nil
	})
	if len(missing) > 0 {
		fmt.Printf("%s is left out, for lack of %s.\n", what, strings.Join(missing, ", "))
	}
	return len(missing) == 0
}
