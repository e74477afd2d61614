package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// freezeWithWritePending pauses a node that holds a file's lock, has not
// committed all it has done, and will be asked to write to the file on waking.
func freezeWithWritePending(n *node) (late *process) {
	c := n.c
	late = c.spawn("late", shCommand(`cd "$1"; echo first > f; echo first > gone; sync f gone
		exec 3<> f; echo unsynced >> gone; echo ready
		until [ -e "$2" ]; do sleep 0.05; done; echo stale >&3`, n.dir, c.path("go")))
	late.awaitReady()
	n.pause()
	c.sh(`touch go`)
	return late
}

// replaceFrozen has another node change what freezeWithWritePending left, and reuse its space.
func replaceFrozen(n *node) (expectUnchanged func()) {
	began := time.Now()
	n.c.sh(`cd "$1"; echo later | dd of=f conv=notrunc,fsync status=none; rm gone; seq 100000 > new; sync new`, n.dir)
	n.c.t.Logf("the frozen node was replaced in %v", time.Since(began))
	return func() {
		n.restart() // What it reads now comes from the device.
		n.c.sh(`cd "$1"; [ "$(cat f)" = later ]; [ ! -e gone ]; seq 100000 | cmp - new`, n.dir)
	}
}

// eachRole runs a test with the leader as its victim, and with another member.
func eachRole(t *testing.T, test func(t *testing.T, pick func(leader, member *node) (victim, survivor *node))) {
	t.Parallel()
	t.Run("leader", func(t *testing.T) {
		t.Parallel()
		test(t, func(leader, member *node) (*node, *node) { return leader, member })
	})
	t.Run("member", func(t *testing.T) {
		t.Parallel()
		test(t, func(leader, member *node) (*node, *node) { return member, leader })
	})
}

func TestFrozenNodeIsEndedByItsSuccessor(t *testing.T) {
	eachRole(t, func(t *testing.T, pick func(_, _ *node) (_, _ *node)) {
		_, a, b := pair(t)
		victim, survivor := pick(a, b)
		late := freezeWithWritePending(victim)
		expectUnchanged := replaceFrozen(survivor)
		victim.resume()
		if victim.wait() != -1 || late.wait() == 0 {
			t.Errorf("the node ended with %v, and its caller with %v", victim.cmd.ProcessState, late.cmd.ProcessState)
		}
		survivor.awaitMembers(1, 0)
		expectUnchanged()
		victim.start().expect("f", "later\n")
	})
}

func TestFrozenNodeWakesAfterItsLease(t *testing.T) {
	eachRole(t, func(t *testing.T, pick func(_, _ *node) (_, _ *node)) {
		c := newCluster(t, clusterOptions{})
		c.options.flags = []string{"--no-kill", "--etcd", c.startEtcd()}
		victim, survivor := pick(c.mount("a"), c.mount("b"))
		late := freezeWithWritePending(victim)
		expectUnchanged := replaceFrozen(survivor)
		survivor.awaitMembers(1, 1)
		victim.resume()
		victim.expectPutOut()
		if late.wait() == 0 || !strings.Contains(late.log(), "Input/output error") {
			t.Errorf("the late write: %s", late.log())
		}
		for _, script := range []string{`stat "$1/f"`, `cat "$1/f"`, `touch "$1/beneath"`} {
			if r := c.run(shCommand(script, victim.dir)); r.code == 0 {
				t.Errorf("the dead mount still serves: %v", r)
			}
		}
		survivor.awaitMembers(1, 0)
		expectUnchanged()
		victim.start().expect("f", "later\n")
	})
}

func TestNodeOnAnotherHostSaysThatItIsOff(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, clusterOptions{})
	a, b := s.mountHost("a"), s.mountHost("b")
	late := freezeWithWritePending(a)
	replaceFrozen(b)
	b.awaitMembers(1, 1)
	a.resume()
	a.expectPutOut()
	late.wait()
	b.awaitMembers(1, 0)
	b.expect("f", "later\n")
}

func TestOperatorConfirmsThatALostNodeIsOff(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, clusterOptions{})
	a, b := s.mountHost("a"), s.mountHost("b")
	a.configure("[fence]\ncommand = [\"false\"]\n")
	empty, id := a.freeBytes(), fmt.Sprint(a.roll().active[b])
	s.sh(`head -c 20M /dev/zero > b/f; sync b/f`)
	s.refused(a.ctlOn("fence", a.dir, id), 1, "still a member")
	s.refused(a.ctlOn("fence", a.dir, "99"), 1, "no node 99")
	b.crash()
	s.sh(`rm a/f; sync a`)
	a.awaitMembers(1, 1) // A fence command that fails confirms nothing.
	if held := empty - a.freeBytes(); held < 20<<20 {
		t.Errorf("only %d bytes are kept from use", held)
	}
	if r := a.ctlOn("fence", a.dir, id); r.code != 0 {
		t.Fatal(r)
	}
	s.eventually("the lost node's space", func() bool { return a.freeBytes() == empty })
}

func TestExampleFenceCommand(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, clusterOptions{})
	// These stand in for a BMC, which takes a moment, and for a second host name.
	s.sh(`mkdir bin; cd bin
		printf '#!/bin/sh\necho leader\n' > hostname
		cat > ipmitool <<-'END'
			#!/bin/sh
			echo "$SCOUT_NODE $SCOUT_MOUNT $*" >> bmc.log
			[ -e off ] && echo "Chassis Power is off" || echo "Chassis Power is on"
		END
		chmod +x *`)
	a := s.mountHost("a")
	b := s.boot(s.addHost("b", nodeOptions{env: []string{"PATH=" + s.path("bin") + ":" + os.Getenv("PATH")}}))
	example, err := filepath.Abs("../examples/fence-ipmi")
	s.must(err)
	a.configure(fmt.Sprintf("[fence]\ncommand = [%q, \"user\", \"secret\"]\n", example))
	id := a.roll().active[a]
	s.sh(`echo kept > a/f; sync a/f; touch bmc.log`)
	a.pause()
	reader := s.spawn("reader", shCommand(`cat b/f`))
	s.eventually("the fence command", func() bool { return strings.Contains(s.sh(`cat bmc.log`), "power status") })
	if !reader.alive() {
		t.Error("a lock was handed on before its holder was off")
	}
	a.kill()
	s.sh(`touch off`)
	reader.expectOutput("kept\n")
	hostname, err := os.Hostname()
	s.must(err)
	want := fmt.Sprintf("%d %s -I lanplus -H %s-bmc -U user -f secret chassis power off\n", id, a.dir, hostname)
	if got := s.sh(`head -1 bmc.log`); got != want || len(b.roll().lost) != 0 {
		t.Errorf("the BMC was told %q, want %q; lost nodes: %v", got, want, b.roll().lost)
	}
}

// awaitInKernel waits until a thread of the process sleeps in a kernel function.
func (p *process) awaitInKernel(function string) {
	p.c.t.Helper()
	p.c.eventually(p.name+" to be in "+function, func() bool {
		return p.c.run(shCommand(`grep -qs "$2" /proc/$1/task/*/wchan`, fmt.Sprint(p.pid()), function)).code == 0
	})
}

// blockNotification leaves a node in a notification that waits for one of its
// own requests. That request waits for a lock of the helper, which is paused.
func blockNotification(victim, other, helper *node) (remover *process) {
	c := victim.c
	c.sh(`cd "$1"; mkdir d e; touch d/x d/y; echo held > "$3/d/y"; sync "$3/d/y"; ln d/x e/link
		for try in 1 2 3; do stat "$2/d/x"; sleep 0.05; done`, other.dir, victim.dir, helper.dir)
	helper.pause()
	lookup := c.spawn("lookup", command{args: []string{"stat", victim.path("d/y")}})
	lookup.awaitInKernel("request_wait_answer")
	settle()
	remover = c.spawn("remover", shCommand(`unlink "$1/e/link"`, other.dir))
	victim.awaitInKernel("fuse_reverse_inval_entry")
	return remover
}

func TestNodeKilledInANotificationIsFreed(t *testing.T) {
	t.Parallel()
	t.Run("by the leader", func(t *testing.T) {
		_, leader, a, b := trio(t)
		remover := blockNotification(a, leader, b)
		a.crash()
		a.wait()
		b.resume()
		remover.expectOutput("")
		leader.awaitMembers(2, 0)
	})
	t.Run("by mounting again", func(t *testing.T) {
		s := newSite(t, 1, clusterOptions{})
		leader, b := s.mountHost("leader"), s.mountHost("b")
		a := s.addHost("a", nodeOptions{}).start() // out of the leader's sight
		remover, stuck := blockNotification(a, leader, b), a.process
		a.crash()
		b.resume()
		// On Linux 7.3 a kill ends the notification's wait.
		if stuck.exitsWithin(300*time.Millisecond) && s.sh(`uname -r`) < "7" {
			t.Fatal("the node was not stuck")
		}
		a.start().expect("d/y", "held\n")
		stuck.wait()
		remover.expectOutput("")
	})
}
