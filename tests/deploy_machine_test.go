package tests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// A machine is a host on which Scout can be installed. It has its own root,
// processes, name and network, the cluster's volume at /dev/mapper/scout, and a
// package in root's home. testdata/boot makes it.
type machine struct {
	c     *cluster
	init  *process
	netns string
}

// A kit is what machines are made from.
type kit struct {
	c        *cluster
	deb      string
	standIns []string
}

// newKit takes a real deb. With none, it lays out the programs under test in a folder.
func newKit(c *cluster, deb string) *kit {
	c.t.Helper()
	if deb == "" {
		deb = c.path("scout_0_test.deb")
		c.sh(`"$1" "$2" "$3"`, c.source("packaging/lay-out"), filepath.Dir(scoutd), deb)
	}
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-o", c.path("systemctl"), "./testdata/systemctl").CombinedOutput(); err != nil {
		c.t.Fatalf("build the stand-in for systemctl: %v\n%s", err, out)
	}
	return &kit{c, deb, []string{c.path("systemctl"), c.source("tests/testdata/apt")}}
}

// source returns the absolute path of a file in the checkout.
func (c *cluster) source(name string) string {
	path, err := filepath.Abs(filepath.Join("..", name))
	c.must(err)
	return path
}

func (k *kit) boot(name, image string) *machine {
	c := k.c
	c.t.Helper()
	m := &machine{c: c, netns: c.netns(name)}
	m.init = c.spawn(name+"-init", command{netns: m.netns, args: slices.Concat([]string{
		"setpriv", "--pdeathsig", "KILL", "unshare", "--mount", "--uts", "--pid", "--kill-child",
		c.source("tests/testdata/boot"), name, c.loop(image), k.deb,
	}, k.standIns)})
	m.init.awaitReady()
	c.t.Cleanup(func() {
		if log, _ := os.ReadFile(c.path(name + ".log")); c.t.Failed() {
			c.t.Logf("services of %s:\n%s", name, tail(string(log), 8<<10))
		}
	})
	return m
}

// command runs a script as root would after logging in.
func (m *machine) command(script string, args ...string) command {
	ns := fmt.Sprintf("/proc/%d/ns/", m.init.pid())
	return command{args: slices.Concat([]string{
		"nsenter", "--mount=" + ns + "mnt", "--uts=" + ns + "uts", "--net=" + ns + "net", "--pid=" + ns + "pid_for_children",
		"env", "-i", "--chdir=/root", "HOME=/root", "PATH=/stand-ins:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
	}, shCommand(script, args...).args)}
}

func (m *machine) sh(script string, args ...string) string {
	m.c.t.Helper()
	return m.c.output(m.command(script, args...))
}

// refused requires an exit code, and an error that contains want.
func (m *machine) refused(script string, code int, want string) {
	m.c.t.Helper()
	if r := m.c.run(m.command(script)); r.code != code || !strings.Contains(r.stderr, want) {
		m.c.t.Errorf("want exit %d and %q, but %v", code, want, r)
	}
}

func (m *machine) wantNoMounts() {
	m.c.t.Helper()
	m.c.wantText(m.sh(`sed -n /fuse.scout/p /proc/mounts`), "")
}
