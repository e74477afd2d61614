package tests

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// A site is several hosts on one switch. A host is a network namespace, a PID
// namespace and a loop device, so its node cannot see or end those of the others.
// The switch is a bridge in a namespace of its own, where etcd runs too.
type site struct {
	*cluster
	switchNS string
	etcd     *etcdCluster
	hosts    map[*node]host
}

type host struct {
	address string
	pidNS   string // a path
}

const switchAddress = "10.77.0.254"

func newSite(t *testing.T, etcdMembers int, o clusterOptions) *site {
	s := &site{cluster: newCluster(t, o), hosts: map[*node]host{}}
	s.switchNS = s.netns("switch")
	// Left to itself a bridge takes its lowest port's MAC address, so a new host could cut the others off from etcd.
	s.sh(`ip -n "$1" link add br0 address 02:00:00:00:00:01 up type bridge; ip -n "$1" address add "$2/24" dev br0`, s.switchNS, switchAddress)
	s.etcd = s.startSecureEtcd(etcdMembers)
	return s
}

// addHost prepares a host with one node, for boot.
func (s *site) addHost(name string, o nodeOptions) *node {
	s.t.Helper()
	h := host{address: fmt.Sprint("10.77.0.", len(s.hosts)+1)}
	o.netns, o.flags = s.netns(name), slices.Concat(s.etcd.flags(), o.flags)
	s.sh(`ip -n "$1" link add "to-$3" up master br0 type veth peer name eth0 netns "$2"
		ip -n "$2" address add "$4/24" dev eth0; ip -n "$2" link set eth0 up`, s.switchNS, o.netns, name, h.address)
	first := s.spawn(name+"-init", command{args: []string{
		"setpriv", "--pdeathsig", "KILL", "unshare", "--pid", "--kill-child", "sh", "-c", "echo ready; exec sleep infinity",
	}})
	first.awaitReady()
	h.pidNS = fmt.Sprintf("/proc/%d/ns/pid_for_children", first.pid())
	n := s.newNode(name, o)
	s.hosts[n] = h
	// Nodes must leave while the namespaces are still there.
	s.t.Cleanup(func() {
		if !s.t.Failed() {
			s.stopAll()
		}
	})
	return n
}

// mountHost adds a host, and mounts the volume there.
func (s *site) mountHost(name string, flags ...string) *node {
	s.t.Helper()
	return s.boot(s.addHost(name, nodeOptions{flags: flags}))
}

// boot is start for a node on a host. The process ends with its PID namespace if the tests die.
func (s *site) boot(n *node) *node {
	s.t.Helper()
	log, err := os.CreateTemp(s.dir, n.name+"-*.log")
	s.must(err)
	defer log.Close()
	p := &process{c: s.cluster, name: n.name, cmd: s.prepare(n.command()), logFile: log.Name(), exited: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = log, log
	s.must(inNamespace(s.hosts[n].pidNS, p.cmd.Start))
	go func() {
		defer close(p.exited)
		_ = p.cmd.Wait() // ProcessState tells
	}()
	s.mu.Lock()
	s.processes, n.process = append(s.processes, p), p
	s.mu.Unlock()
	n.awaitReady()
	return n
}

// inNamespace runs fn on a thread that has entered a network or PID namespace.
func inNamespace(path string, fn func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		done <- func() error {
			own := "/proc/thread-self/ns/net"
			if strings.Contains(path, "/ns/pid") {
				own = "/proc/thread-self/ns/pid"
			}
			home, err := os.Open(own)
			if err != nil {
				return err
			}
			defer home.Close()
			away, err := os.Open(path)
			if err != nil {
				return err
			}
			defer away.Close()
			if err := unix.Setns(int(away.Fd()), 0); err != nil {
				return err
			}
			err = fn()
			if unix.Setns(int(home.Fd()), 0) == nil {
				runtime.UnlockOSThread() // otherwise the thread ends with the goroutine
			}
			return err
		}()
	}()
	return <-done
}

// cut drops all packets to and from a node's host. It still reaches the device.
func (s *site) cut(n *node) {
	s.t.Helper()
	s.output(command{args: []string{"nft", "-f", "-"}, netns: n.options.netns, stdin: `table inet cut {
		chain in { type filter hook input priority 0; iifname "eth0" drop; }
		chain out { type filter hook postrouting priority 0; oifname "eth0" drop; }
	}
	`})
}

func (s *site) reconnect(n *node) {
	s.t.Helper()
	s.output(command{args: []string{"nft", "delete", "table", "inet", "cut"}, netns: n.options.netns})
}

// ctlOn runs scoutctl on a node's host.
func (n *node) ctlOn(args ...string) result {
	n.c.t.Helper()
	cmd := ctlCommand(args...)
	cmd.netns = n.options.netns
	return n.c.run(cmd)
}

// A roll is what a node says of the members. It goes by mounts, since pids differ between hosts.
type roll struct {
	term   uint64
	leader *node
	active map[*node]uint64 // their ids
	lost   []uint64
}

func (n *node) roll() roll {
	n.c.t.Helper()
	status := n.c.statusFrom(n.ctlOn("status", "--json", n.dir))
	r := roll{term: status.Term, active: map[*node]uint64{}}
	for _, m := range status.Nodes {
		other := n.c.nodes[slices.IndexFunc(n.c.nodes, func(o *node) bool { return o.dir == m.Mount })]
		if m.Lost {
			r.lost = append(r.lost, m.ID)
		} else {
			r.active[other] = m.ID
		}
		if m.ID == status.Leader {
			r.leader = other
		}
	}
	return r
}

// awaitMembers waits until exactly so many members are active, and so many lost.
func (n *node) awaitMembers(active, lost int) (r roll) {
	n.c.t.Helper()
	n.c.eventually(fmt.Sprintf("%d active members and %d lost", active, lost), func() bool {
		r = n.roll()
		return len(r.active) == active && len(r.lost) == lost
	})
	return r
}

// crash is kill -9 with no help from the tests, should the process get stuck.
func (n *node) crash() { n.signal(syscall.SIGKILL) }

// expectPutOut requires a node to exit 1 and say why.
func (n *node) expectPutOut() {
	n.c.t.Helper()
	if code := n.wait(); code != 1 || !strings.Contains(n.log(), "has been put out") {
		n.c.t.Fatalf("%s exited %d: %s", n.name, code, tail(n.log(), 500))
	}
}

func (p *process) awaitLog(text string) {
	p.c.t.Helper()
	p.c.eventually(fmt.Sprintf("%s to say %q", p.name, text), func() bool { return strings.Contains(p.log(), text) })
}
