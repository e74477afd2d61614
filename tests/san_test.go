package tests

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// A lateKind is a way to write to blocks that a file already has. Each script gets the file's path.
type lateKind struct {
	// prepare makes the file; write puts its standard input there, and syncs.
	prepare, write string
	// kept is what prepare leaves in front of what is written.
	kept string
	size int
}

const (
	overwriteScript = `dd of="$1" bs=1M iflag=fullblock conv=notrunc,fsync status=none`
	appendScript    = overwriteScript + " oflag=append"
)

var lateKinds = []lateKind{
	{prepare: `head -c 2M /dev/zero > "$1"`, write: overwriteScript, size: 2 << 20},
	{prepare: `printf first > "$1"`, write: appendScript, kept: "first", size: 1000},
	{prepare: `fallocate -l 1M "$1"`, write: overwriteScript, size: 1 << 20},
}

// queue returns once a node's write to a new file is queued on its path, which hangs.
func (k lateKind) queue(n *node, l *lun, name string) {
	n.c.t.Helper()
	n.c.sh(k.prepare+`; sync "$1"`, n.path(name))
	l.hangAtMarker(func() {
		n.c.spawn("late", shCommand(fmt.Sprintf(`yes %s | head -c %d | %s`, lateMarker, k.size, k.write), n.path(name)))
	})
}

// replace has a node write and sync the same bytes of the file, and returns its contents.
func (k lateKind) replace(n *node, name string) string {
	n.c.t.Helper()
	n.c.sh(fmt.Sprintf(`head -c %d /dev/zero | tr '\0' s | %s`, k.size, k.write), n.path(name))
	return k.kept + strings.Repeat("s", k.size)
}

// expectOnDevice is expect, past the kernel's cache.
func (n *node) expectOnDevice(name, contents string) {
	n.c.t.Helper()
	if got := n.c.sh(`dd if="$1" bs=1M iflag=direct status=none`, n.path(name)); got != contents {
		n.c.t.Fatalf("%s reads %q as %d bytes %.60q; want %d bytes %.60q", n.name, name, len(got), got, len(contents), contents)
	}
}

// The leader's host loses both its cables, so nothing is known of its locks and no one can end it.
func TestLateWriteLeavesSyncedBytesAlone(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, clusterOptions{})
	l := s.serveLUN("a")
	a, b := s.boot(s.addHost("a", nodeOptions{device: l.device})), s.mountHost("b", "--memory", "0")
	kind := lateKinds[0]
	kind.queue(a, l, "f")
	s.cut(a)
	synced := kind.replace(b, "f")
	b.awaitMembers(1, 1)
	s.reconnect(a)
	l.mend()
	a.expectPutOut()
	b.expectOnDevice("f", synced)
	b.awaitMembers(1, 0)
}

// The leader runs the embedded etcd too, and holds a lock that the other node needs.
func TestHungLeaderIsReplacedAndSaysWhy(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	l := c.serveLUN("a")
	a, b := c.newNode("a", nodeOptions{device: l.device}).start(), c.mount("b", "--memory", "0")
	kind := lateKinds[1]
	kind.queue(a, l, "f")
	began := time.Now()
	a.awaitLog("giving up the lead")
	if r := c.tryCtl("status", a.dir); r.code != 1 || !strings.Contains(r.stdout, "the device") {
		t.Errorf("on the hung node: %v", r)
	}
	c.eventually("status to name the hung node", func() bool {
		return slices.ContainsFunc(b.status().Problems, func(p string) bool { return strings.Contains(p, "no answer from the device") })
	})
	synced := kind.replace(b, "f")
	t.Logf("the lock was handed on after %v", time.Since(began))
	b.awaitLog("the path to the device hangs")
	a.awaitLog("cannot exit until its path")
	lost := b.awaitMembers(1, 1).lost[0]
	c.refused(c.tryCtl("fence", b.dir, fmt.Sprint(lost)), 1, "may have writes queued")

	l.mend()
	a.expectPutOut()
	b.expectOnDevice("f", synced)
	b.awaitMembers(1, 0)
}

// A request to stage, which the hung agent has taken, goes to the other.
func TestHungAgentIsReplaced(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	c.options.flags = []string{"--etcd", c.startEtcd()}
	a, l := c.mount("a"), c.serveLUN("agent")
	a.configure(c.repoConfig())
	hung := c.newNode("hung", nodeOptions{agent: true, device: l.device}).start()
	a.write("f", lateMarker)
	c.ctl("archive", a.path("f"))
	c.ctl("release", a.path("f"))
	var reader *process
	l.hangAtMarker(func() { reader = c.spawn("reader", command{args: []string{"cat", a.path("f")}}) })
	c.newNode("agent", nodeOptions{agent: true}).start()
	reader.expectOutput(lateMarker)

	a.write("g", "new")
	c.ctl("archive", a.path("g"))
	l.mend()
	hung.expectPutOut()
	a.expectOnDevice("f", lateMarker)
}
