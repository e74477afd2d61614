package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// A machine is a host on which Scout can be installed. It has its own root,
// processes, name, network and systemd, the cluster's volume at /dev/mapper/scout,
// and a package in root's home. testdata/boot makes it.
type machine struct {
	c     *cluster
	name  string
	netns string
	boot  command
	init  *process
}

// unpackaged lays out the programs under test in a folder, which testdata/apt takes for a deb.
func (c *cluster) unpackaged() string {
	c.t.Helper()
	deb := c.path("scout_0_test.deb")
	c.sh(`"$1" "$2" "$3"`, c.source("packaging/lay-out"), filepath.Dir(scoutd), deb)
	return deb
}

// source returns the absolute path of a file in the checkout.
func (c *cluster) source(name string) string {
	path, err := filepath.Abs(filepath.Join("..", name))
	c.must(err)
	return path
}

// newMachine returns a machine that is running.
func (c *cluster) newMachine(name, image, packageFile string) *machine {
	c.t.Helper()
	root := c.path(name + "-root")
	c.must(os.Mkdir(root, 0o755))
	c.must(syscall.Mount("root", root, "tmpfs", 0, "mode=755"))
	cgroup := filepath.Join(c.ownCgroup(), filepath.Base(c.dir)+"-"+name)
	m := &machine{c: c, name: name, netns: c.netns(name)}
	m.boot = command{netns: m.netns, args: []string{
		"setpriv", "--pdeathsig", "KILL", "unshare", "--mount", "--uts", "--ipc", "--pid", "--kill-child",
		c.source("tests/testdata/boot"), name, root, cgroup, c.loop(image), packageFile,
	}}
	c.t.Cleanup(func() { m.discard(cgroup) })
	m.powerOn()
	return m
}

func (c *cluster) ownCgroup() string {
	c.t.Helper()
	return c.sh(`printf %s "$(findmnt -nfo TARGET -t cgroup2)" "$(sed -n 's/^0:://p' /proc/self/cgroup)"`)
}

// powerOn returns once every unit that is enabled has started.
func (m *machine) powerOn() {
	m.c.t.Helper()
	m.init = m.c.spawn(m.name+"-init", m.boot)
	m.init.awaitReady()
	m.c.eventually(m.name+" to boot", func() bool { return m.succeeds(`systemctl is-system-running --wait`) })
}

// discard pulls the plug. A cgroup can go only once its processes have.
func (m *machine) discard(cgroup string) {
	if m.c.t.Failed() {
		m.c.t.Logf("journal of %s:\n%s", m.name, m.c.run(m.command(`journalctl | grep -Ev " (etcd|prometheus)\[" | tail -40`)).stdout)
	}
	m.init.signalGroup(syscall.SIGKILL)
	m.c.eventually("the processes of "+m.name+" to end", func() bool {
		return m.c.run(shCommand(`test ! -e "$1" || find "$1" -type d -delete`, cgroup)).code == 0
	})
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

func (m *machine) succeeds(script string) bool {
	m.c.t.Helper()
	return m.c.run(m.command(script)).code == 0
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
	m.c.wantText(m.sh(`sed -n '/ fuse[a-z]*\.scout /p' /proc/mounts`), "")
}
