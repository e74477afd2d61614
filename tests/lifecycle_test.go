package tests

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestEveryWayToStopCommitsAndExitsCleanly(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.newNode("a", nodeOptions{env: []string{"SCOUT_CPU_PROFILE=cpu.prof"}})
	for name, stop := range map[string]func(){
		"SIGTERM": func() { a.signal(syscall.SIGTERM) },
		"Ctrl-C":  func() { a.signalGroup(syscall.SIGINT); a.signalGroup(syscall.SIGINT) },
		"umount":  func() { c.sh(`umount a`) },
		"busy": func() {
			f, err := os.Open(a.dir)
			c.must(err)
			defer f.Close()
			a.stop()
		},
	} {
		a.start().write(name, name)
		stop()
		if a.wait() != 0 {
			t.Fatalf("after %s: %v", name, a.cmd.ProcessState)
		}
		c.wantNoMounts()
		c.sh(`gzip -t < cpu.prof`)
		a.start().expect(name, name)
		if nodes := a.status().Nodes; len(nodes) != 1 {
			t.Errorf("after %s the node had not left: %+v", name, nodes)
		}
		a.stop()
	}
}

func TestADaemonReturnsOnceMounted(t *testing.T) {
	c := newCluster(t, clusterOptions{onImage: true})
	a := c.newNode("a", nodeOptions{flags: []string{"--daemon", "--log-file", "daemon.log"}})
	if said := c.output(a.command()); !strings.HasPrefix(said, "ready") {
		t.Errorf("printed %q", said)
	}
	daemon, err := os.FindProcess(a.status().Nodes[0].PID)
	c.must(err)
	defer func() { _ = daemon.Kill() }() // in case the test fails first
	a.write("f", "kept")
	c.sh(`umount a; grep -q leading daemon.log`)
	c.eventually("the daemon to leave", func() bool { return c.tryCtl("check", c.image).code == 0 })
	c.mount("b").expect("f", "kept")
}

func TestAKilledNodeIsReplacedAndMountsAgain(t *testing.T) {
	c, a, b := pair(t)
	if b.leader() != a {
		t.Fatal("the first node does not lead")
	}
	a.write("f", "kept")
	c.ctl("sync", b.dir)
	a.kill()
	c.refused(c.tryCtl("status", a.dir), 1, "no scoutd serves this mount")
	if b.leader() != b {
		t.Fatal("the survivor does not lead")
	}
	a.start().expect("f", "kept")
}

func TestLostNodesAreFencedOrFailInOneLine(t *testing.T) {
	c := newCluster(t, clusterOptions{flags: []string{"--no-kill"}})
	a, waking, off := c.mount("a"), c.mount("waking"), c.mount("off")
	lost := func() int { return strings.Count(c.tryCtl("status", a.dir).stdout, "lost;") }
	id := fmt.Sprint(off.status().Self)
	c.refused(c.tryCtl("fence", a.dir, id), 1, "still a member")
	waking.pause()
	off.pause()
	c.eventually("both nodes to be lost", func() bool { time.Sleep(200 * time.Millisecond); return lost() == 2 })

	// The leader can see that the process is not off, and later that it is.
	c.refused(c.tryCtl("fence", a.dir, id), 1, "still running on the leader's host")
	off.kill()
	c.eventually("the killed node to go", func() bool { return lost() == 1 })
	c.ctl("fence", a.dir, id)

	waking.resume()
	if waking.wait() != 1 || strings.Count(waking.log(), "scoutd stops") != 1 || !strings.Contains(waking.log(), "lost its lease") {
		t.Errorf("the lost node ended with %v", waking.cmd.ProcessState)
	}
	if os.WriteFile(waking.path("f"), nil, 0o644) == nil {
		t.Error("a write landed in the folder under a failed mount")
	}
	waking.start().write("f", "")
}

func TestTakeoverLetsAnotherEtcdCoordinate(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a, b := c.mount("a"), c.newNode("b", nodeOptions{flags: []string{"--etcd", c.startEtcd()}})
	a.write("f", "kept")
	c.ctl("sync", a.dir)
	a.kill()
	c.refused(c.run(b.command()), 1, "takeover")
	c.ctl("takeover", c.image)
	b.start().expect("f", "kept")
}

func TestControlReachesAcrossNetworkNamespaces(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.newNode("a", nodeOptions{netns: c.netns("a")}).start()
	if nodes := a.status().Nodes; len(nodes) != 1 || nodes[0].Mount != a.dir || nodes[0].PID != a.pid() || nodes[0].Host == "" {
		t.Errorf("%+v", nodes)
	}
}
